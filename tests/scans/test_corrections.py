import mrcfile
import numpy as np
import pytest
from scipy import ndimage

import dtomo
from tests.support import (
    HALF_TURN,
    LUMPY,
    D,
    M,
    ball_projections,
    counts_of,
    disc_sinogram,
    noisy,
    relative,
    unlike_slices,
)


def test_bad_counts_are_repaired_and_counted():
    counts, flat = np.full((90, 1, 16), 600, np.uint16), np.full((1, 16), 1100, np.uint16)
    counts[0, 0, [3, 5, 7]], flat[0, 9] = (100, 90, 0), 100
    scan = dtomo.open_scan(counts, angles="0:180", flats=flat, darks=100)
    np.testing.assert_allclose(scan.sinogram, 0.6931, atol=1e-4)
    result = dtomo.reconstruct(scan, max_iterations=3)
    assert result.record["repaired_pixels"] == 3 + 90
    assert np.isfinite(result.x).all()


def test_cropping_and_binning_keep_the_geometry_in_step():
    b = np.repeat(disc_sinogram(M, columns=128, center=70), 5, axis=1)
    window = {"columns": "16:128", "rows": (1, 5), "bin": 2}
    scan = dtomo.open_scan(b, geometry=dtomo.ParallelBeam(HALF_TURN, (5, 128), center=70), **window)
    assert (scan.shape, scan.geometry.center, scan.geometry.pixel_size) == ((90, 2, 56), 26.75, 2)
    result = dtomo.reconstruct(b, angles="0:180", **window)
    assert result.center == pytest.approx(70, abs=0.2)
    assert np.asarray(result.x)[0, 29:33, 23:27].mean() == pytest.approx(0.02, rel=0.03)


def test_outliers_go_and_edges_stay(random):
    b = noisy(np.repeat(disc_sinogram(LUMPY), 6, axis=1), 0.005)
    struck = b + 2.0 * (random.random(b.shape) < 0.002)
    assert (
        relative(dtomo.open_scan(struck, angles="0:180", remove_outliers=True).sinogram, b)
        < 0.02
        < relative(struck, b) / 3
    )


@pytest.mark.parametrize(("size", "share"), [(0.1, 0.08), (0.02, 1)])
def test_stripes_go(random, size, share):
    b = disc_sinogram([(x * 3, y * 3, r * 3, v / 3) for x, y, r, v in LUMPY], columns=192)
    striped = b + random.normal(0, size, 192) * (random.random(192) < share)
    assert relative(dtomo.open_scan(striped, angles="0:180", remove_rings=True).sinogram, b) < 0.7 * relative(
        striped, b
    )


PAGANIN = {"paganin": 100.0, "energy": 12.39842, "propagation_distance": 0.01, "pixel_size": 1.0, "unit": "um"}


def test_paganin_undoes_the_transport_of_intensity():
    line = np.arange(64) - 31.5
    thickness = 0.3 * np.exp(-(line**2 + line[:, None] ** 2) / 150)
    length2 = 1e-10 * 0.01 * 100 / (4 * np.pi) / 1e-12
    fringed = np.exp(-thickness) - length2 * ndimage.laplace(np.exp(-thickness))
    scan = dtomo.open_scan(np.repeat(fringed[None], 2, axis=0), angles=[0, 90], signal="transmission", **PAGANIN)
    assert relative(scan.sinogram[0], thickness) < 0.005 < relative(-np.log(fringed), thickness) / 10


def test_corrections_do_not_depend_on_the_cut(random):
    counts = counts_of(unlike_slices(8) + 2.0 * (random.random((90, 8, 64)) < 0.01))
    counts[random.random(counts.shape) < 0.01] = 0
    for more in ({}, PAGANIN):
        options = {
            "angles": "0:180",
            "flats": 20_000,
            "darks": 100,
            "remove_outliers": True,
            "remove_rings": True,
            **more,
        }
        whole, part = (dtomo.open_scan(counts, rows=rows, **options).sinogram for rows in (None, "3:5"))
        np.testing.assert_array_equal(part, whole[:, 3:5])


@pytest.mark.parametrize(
    ("angles", "center"),
    [
        (HALF_TURN, 80.25),
        (np.linspace(0, 180, 61), 50.6),
        (np.arange(0, 360, 3.0), 80.25),
        (np.arange(0, 360, 2.0), 12.4),
        (np.arange(-70, 71, 2.0), 60.3),
        (np.arange(200) * 111.246 % 180, 70.7),
        (np.arange(0, 270, 2.0) + 300, 58.1),
    ],
)
@pytest.mark.parametrize("level", [0, 0.03])
def test_the_axis_is_found(angles, center, level):
    result = dtomo.reconstruct(noisy(disc_sinogram(M, angles, 128, center), level), angles=angles, max_iterations=0)
    assert result.center == pytest.approx(center, abs=0.25)
    assert result.record["center_confidence"] > 0.5


def test_the_axis_of_an_object_wider_than_the_view():
    b = noisy(disc_sinogram([(0, 0, 80, 0.01), *LUMPY[1:], (30, -20, 9, 0.02)], center=35.4), 0.003)
    assert dtomo.reconstruct(b, angles="0:180", max_iterations=0).center == pytest.approx(35.4, abs=0.5)


TILTS = np.arange(-60, 61, 2.0)
BEADS = [(12, 6, -14, 1.0), (-15, -4, 9, 2.0), (5, -11, 17, 3.0), (-3, 13, -3, 4.0)]  # x, y, z, brightness


def bead_series(shifts=None):
    line, theta = np.arange(64) - 31.5, np.radians(TILTS)[:, None, None]
    down, across = (0, 0) if shifts is None else shifts.T[:, :, None, None]
    spots = (
        v
        * np.exp(-((line - across - x * np.cos(theta) - y * np.sin(theta)) ** 2 + (line[:, None] - down - z) ** 2) / 5)
        for x, y, z, v in BEADS
    )
    return sum(spots).astype(np.float32)


@pytest.mark.parametrize("horizontal", [False, True])
def test_beads_land_where_they_are_for_either_tilt_axis(tmp_path, horizontal):
    mrcfile.write(
        tmp_path / "beads.mrc", np.ascontiguousarray(bead_series().swapaxes(1, 2)) if horizontal else bead_series()
    )
    np.savetxt(tmp_path / "beads.rawtlt", TILTS)
    volume = np.asarray(dtomo.reconstruct(tmp_path / "beads.mrc", max_iterations=15).x)
    for x, y, z, _ in BEADS:
        plane = volume[round(31.5 + z)]
        assert np.unravel_index(plane.argmax(), plane.shape) == pytest.approx((31.5 - y, 31.5 + x), abs=1)


def test_a_shaken_series_is_aligned(random):
    shaken, options = bead_series(random.uniform(-4, 4, (61, 2))), {"angles": TILTS, "stop": None, "max_iterations": 15}
    still, aligned = dtomo.reconstruct(bead_series(), **options), dtomo.reconstruct(shaken, align=True, **options)
    assert np.asarray(aligned.x).max() > 0.85 * np.asarray(still.x).max()
    assert np.asarray(dtomo.reconstruct(shaken, center=31.5, **options).x).max() < 0.75 * np.asarray(still.x).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "0:9"}, "0:1"),
        ({"bin": 0}, "bin"),
        ({"paganin": 5}, "--energy"),
        ({"source_to_axis": 9}, "--source-to-detector"),
        ({"flats": np.ones((2, 9))}, r"\(1, 9\)"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.open_scan(disc_sinogram(D), angles="0:180", **options)


def test_a_photon_counters_masked_pixels_are_dead():
    counts, flat = np.full((90, 1, 16), 500, np.uint32), np.full((1, 16), 1000, np.uint32)
    counts[..., 5:7] = flat[:, 5:7] = 2**32 - 1
    np.testing.assert_allclose(dtomo.open_scan(counts, angles="0:180", flats=flat).sinogram, np.log(2), atol=1e-6)


@pytest.mark.parametrize("method", ["cgls", "fbp"])
def test_blank_views_flats_and_rows_are_made_good_and_named(random, method):
    angles = random.permutation(HALF_TURN)
    counts, flats = counts_of(np.repeat(disc_sinogram(LUMPY, angles), 8, axis=1)), np.full((4, 8, 64), 20_000)
    options = {"angles": angles, "flats": flats, "darks": 100, "method": method, "block_slices": 3}
    whole = dtomo.reconstruct(counts, **options)
    counts[[7, 8, 40]] = random.normal(100, 5, (3, 8, 64))
    counts[:, 3] = flats[:, 3] = flats[1] = 100
    mended = dtomo.reconstruct(counts, **options)
    assert relative(np.asarray(mended.x), np.asarray(whole.x)) < 0.02
    assert all(any(words in note for note in mended.notices) for words in ("views 7 to 8, 40", "slice 3"))


@pytest.mark.parametrize("horizontal", [False, True])
def test_the_tilt_axis_of_a_compact_particle(tmp_path, horizontal):
    balls = [(0, 0, 0, 24, 1.0), (9, 4, -6, 5, 1.5), (-7, -8, 7, 4, 1.0)]
    series = noisy(ball_projections(balls, dtomo.ParallelBeam(TILTS, (96, 96)).vectors(), (96, 96), cone=False), 0.05)
    mrcfile.write(tmp_path / "particle.mrc", np.float32(series.swapaxes(1, 2) if horizontal else series).copy())
    scan = dtomo.open_scan(tmp_path / "particle.mrc", angles=TILTS, signal="line-integrals")
    assert relative(scan.sinogram.compute(), series) < 0.02


def test_wrong_angles_draw_a_warning():
    b = noisy(disc_sinogram([(12, 6, 9, 0.02), (-9, -14, 5, 0.05)]), 0.003)
    right, wrong = (dtomo.reconstruct(b, angles=angles, center=31.5).notices for angles in ("0:180", "0:360"))
    assert any("Check the angles" in note for note in wrong)
    assert not any("Warning" in note for note in right)
