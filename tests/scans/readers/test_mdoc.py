import mrcfile
import numpy as np
import pytest
import tifffile

import dtomo
from tests.scans.examples import BEADS, TILTS, bead_series
from tests.scans.instruments import mdoc_text, said, values_of, warnings_of

ORDER = np.argsort(abs(TILTS), kind="stable")[::4]  # from the middle outwards, as doses are spread
SERIES = bead_series()[ORDER]


def write_series(folder, frames=SERIES, **mdoc):
    mrcfile.write(folder / "ts.mrc", np.ascontiguousarray(frames), overwrite=True)
    (folder / "ts.mrc.mdoc").write_text(mdoc_text(TILTS[ORDER], **mdoc))
    return folder / "ts.mrc"


def test_the_tilts_come_in_the_order_of_the_stack(tmp_path):
    stack = write_series(tmp_path)
    tifffile.imwrite(tmp_path / "copy.tif", SERIES)
    mdoc = tmp_path / "ts.mrc.mdoc"
    for scan in (dtomo.open_scan(stack), dtomo.open_scan(mdoc), dtomo.open_scan(tmp_path / "copy.tif", angles=mdoc)):
        np.testing.assert_array_equal(scan.geometry.angles_deg, TILTS[ORDER])
        assert (scan.geometry.pixel_size, scan.unit) == (5.4, "angstrom")


def as_the_camera_sees(axis_deg):
    """With x along a row and y rising with the rows, the axis is turned anticlockwise from y."""
    cos, sin = np.cos(np.radians(axis_deg)), np.sin(np.radians(axis_deg))
    line, theta = np.arange(64) - 31.5, np.radians(TILTS[ORDER])[:, None, None]
    spots = []
    for x, y, along, brightness in BEADS:
        across = x * np.cos(theta) + y * np.sin(theta)
        distances = (line - (across * cos - along * sin)) ** 2 + (line[:, None] - (across * sin + along * cos)) ** 2
        spots.append(brightness * np.exp(-distances / 5))
    return np.float32(sum(spots))


@pytest.mark.parametrize(
    ("axis", "mdoc"),
    [
        (85.3, {"title": "Tilt axis angle = 85.3, binning = 4"}),
        (-94.0, {"title": "Tilt axis angle = -94.0, binning = 4"}),
        (172.0, {"title": "SerialEM", "more": "RotationAngle = 262"}),
        (84.1, {"title": "TiltAxisAngle = -174.10  Binning = 1", "more": "RotationAngle = 84.10"}),
        (85.3, {"title": "TiltAxisAngle = 85.3  Binning = 1", "more": "RotationAngle = 175.3"}),
        (85.3, {"title": "TiltAxisAngle = -85.3  Binning = 1", "more": "RotationAngle = 175.3"}),
    ],
)
def test_the_axis_is_turned_upright_without_a_mirror(tmp_path, axis, mdoc):
    scan = dtomo.open_scan(write_series(tmp_path, as_the_camera_sees(axis), **mdoc))
    np.testing.assert_allclose(values_of(scan), SERIES, atol=0.4)  # the beads are from 1 to 4 bright
    assert not warnings_of(scan)


def test_frames_that_were_turned_since_are_noticed(tmp_path):
    stack = write_series(tmp_path, title="Tilt axis angle = 85.3")
    assert said(dtomo.open_scan(stack), "say --tilt-axis vertical")
    np.testing.assert_allclose(values_of(dtomo.open_scan(stack, tilt_axis="vertical")), SERIES, atol=1e-6)


def test_the_real_mdoc(reference, tmp_path):
    mrcfile.write(tmp_path / "TS_01.mrc", np.random.default_rng(0).random((41, 6, 4), np.float32))
    (tmp_path / "tilt_series.mdoc").write_bytes((reference / "data/serialem-mdoc/tilt_series.mdoc").read_bytes())
    scan = dtomo.open_scan(tmp_path, signal="line-integrals")
    np.testing.assert_allclose(scan.geometry.angles_deg[:6], [0, 3, -3, -6, 6, 9], atol=0.01)
    assert (scan.shape, scan.geometry.pixel_size, scan.unit) == ((41, 4, 6), 5.4, "angstrom")
    assert scan.roll.degrees == pytest.approx(90 - 85.3)


@pytest.mark.parametrize("order", [(1, 3, 2), (2, 1, 3), (3, 1, 2)])
def test_mrcs_order_of_axes(tmp_path, order):
    frames = SERIES[:, :40]
    with mrcfile.new(tmp_path / "a.mrc") as file:
        file.set_data(np.ascontiguousarray(frames.transpose([3 - axis for axis in order[::-1]])))
        file.header.mapc, file.header.mapr, file.header.maps = order
    scan = dtomo.open_scan(tmp_path / "a.mrc", angles=TILTS[ORDER], tilt_axis="vertical")
    np.testing.assert_allclose(values_of(scan), frames, atol=1e-6)


def test_an_aligned_stack_is_not_turned_by_the_raw_stacks_axis(tmp_path):
    write_series(tmp_path, as_the_camera_sees(11), title="Tilt axis angle = 11")
    mrcfile.write(tmp_path / "ts.ali", np.ascontiguousarray(SERIES))
    scan = dtomo.open_scan(tmp_path / "ts.ali", signal="line-integrals", mend=False)
    np.testing.assert_allclose(values_of(scan), SERIES, atol=1e-6)
    np.testing.assert_array_equal(scan.geometry.angles_deg, TILTS[ORDER])
