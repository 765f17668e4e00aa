import numpy as np
import pytest
import tifffile

import dtomo
from tests.support import ball_projections, ball_volume, cone_vectors, noisy, radii, relative

BALLS = [(0, 0, 0, 22, 0.02), (11, -6, 0, 6, 0.03), (-9, 10, 2, 5, -0.015), (-4, -13, -3, 3, 0.04)]
TURN = np.arange(0, 360, 3.0)
CONE = {"source_to_axis": 100.0, "source_to_detector": 200.0, "pixel_size": 2.0}


def projections(angles, rows, center=31.5, balls=BALLS):
    return ball_projections(balls, cone_vectors(angles, 100, 200, 2, sideways=31.5 - center), (rows, 64)).astype(
        np.float32
    )


@pytest.mark.parametrize("rows", [1, 12])
@pytest.mark.parametrize("angles", [TURN, np.arange(0, 222, 2.0)], ids=["full", "short"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_axis_and_the_direction_are_found(rows, angles, sign):
    result = dtomo.reconstruct(noisy(projections(sign * angles, rows, 34.3), 0.005), angles=angles, **CONE)
    assert result.center == pytest.approx(34.3, abs=0.25)
    assert result.record["direction"] == ("as-given" if sign == 1 else "reversed")
    assert relative(np.asarray(result.x), ball_volume(BALLS, (rows, 64, 64))) < 0.15


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_half_a_turn_of_a_fan_is_enough_to_find_them(sign):
    angles = np.arange(0, 180, 2.0)
    result = dtomo.reconstruct(noisy(projections(sign * angles, 1, 34.3), 0.005), angles=angles, **CONE)
    assert result.center == pytest.approx(34.3, abs=0.25)
    assert result.record["direction"] == ("as-given" if sign == 1 else "reversed")


@pytest.mark.parametrize("window", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
@pytest.mark.parametrize(
    "angles", [TURN, np.arange(0, 222, 2.0), -np.arange(0, 222, 2.0)], ids=["full", "short", "backwards"]
)
def test_fdk(angles, window):
    A = dtomo.projector(dtomo.ConeBeam(angles, (12, 64), **CONE), block_slices=5)
    result, truth = (
        dtomo.solve(A, projections(angles, 12), method="fbp", filter=window),
        ball_volume(BALLS, (12, 64, 64)),
    )
    assert (result.stop_reason, result.iterations) == ("direct", 0)
    assert relative(result.x[2:-2, radii(64) < 30], truth[2:-2, radii(64) < 30]) < (0.08 if window == "ramp" else 0.14)


def test_fbp_is_a_good_start():
    A, b = dtomo.projector(dtomo.ConeBeam(TURN, (1, 64), **CONE)), projections(TURN, 1)
    cold, warm = (
        dtomo.solve(A, b, x0=x0, stop=None, max_iterations=3).history["residual_norm"][-1] for x0 in (None, "fbp")
    )
    assert warm < cold / 2


@pytest.mark.parametrize(("rows", "count"), [(None, 24), ("2:3", 1), ("11:12", 1)])
def test_a_tall_cylinder_has_no_bright_end_slices(rows, count):
    slant = np.hypot(1, (np.arange(24) - 11.5)[:, None] * 2 / np.hypot(200, (np.arange(64) - 31.5) * 2))
    b = noisy(projections(TURN, 1, balls=BALLS[:1]) * slant, 0.003)
    volume = np.asarray(dtomo.reconstruct(b, geometry=dtomo.ConeBeam(TURN, (24, 64), **CONE), rows=rows).x)
    assert volume[:, radii(64) < 17].mean(axis=1) == pytest.approx([0.02] * count, rel=0.05)


@pytest.mark.parametrize("method", ["cgls", "sirt", "block-kaczmarz", "carp", "tv", "lbas"])
@pytest.mark.slow
def test_methods_stream_and_distribute_unchanged(method, client):
    A, b = dtomo.projector(dtomo.ConeBeam(TURN[::4], (12, 64), **CONE), block_slices=5), projections(TURN[::4], 12)
    options = {"method": method, "stop": None, "max_iterations": 3}
    wanted = dtomo.solve(A, b, **options).x
    for place in ({"streaming": True}, {"client": client}):
        assert relative(np.asarray(dtomo.solve(A, b, **options, **place).x), wanted) < 1e-6


NIKON = """[XTekCT]
Name=part
SrcToObject=100
SrcToDetector=200
DetectorPixelsX=64
DetectorPixelsY=4
DetectorPixelSizeX=2
DetectorPixelSizeY=2
Projections=120
InitialAngle=0
AngularStep=3
WhiteLevel=60000
[CTPro]
Projections=1
"""


def test_a_nikon_scan_needs_no_flags(tmp_path):
    (tmp_path / "part.xtekct").write_text(NIKON, newline="\r\n")
    with pytest.raises(dtomo.DtomoError, match=r"120 projections.*holds 0"):
        dtomo.open_scan(tmp_path)
    for number, image in enumerate(projections(-TURN, 4, 33.0), 1):
        tifffile.imwrite(tmp_path / f"part_{number:04d}.tif", np.round(60000 * np.exp(-image)).astype(np.uint16))
    result = dtomo.reconstruct(tmp_path / "part.xtekct")
    assert result.record["unit"] == "millimeter"
    assert relative(np.asarray(result.x), ball_volume(BALLS, (4, 64, 64))) < 0.15
