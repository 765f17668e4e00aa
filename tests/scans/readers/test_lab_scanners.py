"""The folders of SkyScan, phoenix and Nikon scanners, and Zeiss's files."""

import sys

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import dtomo
from tests.scans.instruments import (
    BALLS,
    PIXEL,
    SHAPE,
    TO_AXIS,
    TO_DETECTOR,
    TURN,
    VOXEL,
    cone_views,
    said,
    values_of,
    warnings_of,
    write_phoenix,
    write_skyscan,
    write_txrm,
    write_xtekct,
)
from tests.support import ball_projections, ball_volume, cone_vectors, relative

FEW = cone_views(TURN[:8])
UNEVEN = TURN + 2 * np.sin(np.radians(2 * TURN))
JITTER = np.random.default_rng(0).uniform(-2, 2, (2, len(TURN)))


def assert_cone(scan, views=FEW, angles=TURN[:8], center=23.5, center_row=15.5):
    cone = scan.geometry
    found = cone.source_to_axis, cone.source_to_detector, cone.pixel_size, cone.center, cone.center_row
    assert found == pytest.approx((TO_AXIS, TO_DETECTOR, PIXEL, center, center_row))
    assert scan.unit == "millimeter"
    np.testing.assert_allclose(cone.angles_deg, angles, atol=1e-3)
    np.testing.assert_allclose(values_of(scan), views, atol=1e-3)


def skyscan(folder):
    changes = {("Acquisition", "Optical Axis (line)"): 18, ("Reconstruction", "Postalignment"): 2.0}
    write_skyscan(folder, cone_views(TURN, 25.5, 13.5), changes)
    return TURN, 25.5, 13.5


def phoenix_with_the_other_sign_and_direction(folder):
    changes = {("Geometry", "CalibValue"): -2.0, ("Geometry", "cy"): 17.5}
    write_phoenix(folder, cone_views(-UNEVEN, 25.5, 17.5), changes, UNEVEN)
    return -UNEVEN, 25.5, 17.5


def nikon(folder):
    write_xtekct(folder, cone_views(UNEVEN, 21.5, 13.5), ObjectOffsetX=-2 * VOXEL, DetectorOffsetY=2 * PIXEL)
    (folder / "part.ang").write_text("Proj\tAngle(deg)\n" + "".join(f"{k}: {a}\n" for k, a in enumerate(UNEVEN, 1)))
    return UNEVEN, 21.5, 13.5


def zeiss(folder):
    down, across = JITTER
    changes = {"Alignment/X-Shifts": np.float32(across), "Alignment/Y-Shifts": np.float32(down)}
    write_txrm(folder / "tomo-A.txrm", cone_views(TURN, 24.5 - across, 15.5 - down), changes)
    write_txrm(folder / "tomo-A_Drift.txrm", FEW)
    return TURN, 24.5, 15.5


@pytest.mark.slow
@pytest.mark.parametrize("write", [skyscan, phoenix_with_the_other_sign_and_direction, nikon, zeiss])
def test_a_folder_reconstructs_as_well_as_the_scan_given_by_hand(tmp_path, write):
    pytest.importorskip("olefile")
    (tmp_path / "scan").mkdir()
    angles, center, center_row = write(tmp_path / "scan")
    result = dtomo.reconstruct(tmp_path / "scan", tmp_path / "out.zarr")

    distances = {"source_to_axis": TO_AXIS, "source_to_detector": TO_DETECTOR, "pixel_size": PIXEL}
    cone = dtomo.ConeBeam(angles, SHAPE, center=center, center_row=center_row, **distances)
    by_hand = dtomo.reconstruct(cone_views(angles, center, center_row), geometry=cone)
    height = (15.5 - center_row) * VOXEL  # of the volume's middle, which faces the detector's
    truth = ball_volume([(x, y, z - height, *rest) for x, y, z, *rest in BALLS], (32, 48, 48), VOXEL)
    error = relative(result.x, truth)
    assert not [notice for notice in result.notices if notice.startswith("Warning")]
    assert result.record["unit"] == "millimeter"
    assert result.record["voxel_size"] == pytest.approx([VOXEL] * 3)
    assert error < 1.15 * relative(by_hand.x, truth)
    assert all(error < relative(result.x, np.flip(truth, axis)) / 2 for axis in range(3))


def leaning_views(angles, roll, tilt):
    lean = Rotation.from_euler("xy", [tilt, roll], degrees=True)
    still = cone_vectors(np.zeros(1), TO_AXIS, TO_DETECTOR, PIXEL)
    views = []
    for angle in angles:
        turn = lean * Rotation.from_euler("z", -angle, degrees=True)
        views.append(ball_projections([(*turn.apply(ball[:3]), *ball[3:]) for ball in BALLS], still, SHAPE)[0])
    return np.array(views)


@pytest.mark.slow
@pytest.mark.parametrize(("roll", "tilt", "direction"), [(4, 0, 1), (3, 25, -1)])
def test_nikons_leaning_axis_is_followed(tmp_path, roll, tilt, direction):
    write_xtekct(tmp_path, leaning_views(direction * TURN, roll, tilt), ObjectRoll=roll, ObjectTilt=tilt)
    result = dtomo.reconstruct(tmp_path, max_iterations=15, pad=False)
    assert relative(result.x, ball_volume(BALLS, result.x.shape, result.record["voxel_size"][0])) < 0.3


def test_nikons_tilt_and_roll_give_the_rays_that_made_the_views(tmp_path):
    views = leaning_views(TURN[:8], roll=3, tilt=25)
    write_xtekct(tmp_path, views, ObjectRoll=3, ObjectTilt=25)
    np.testing.assert_allclose(
        ball_projections(BALLS, dtomo.open_scan(tmp_path).geometry.vectors(), SHAPE), views, atol=1e-5
    )


@pytest.mark.parametrize("digits", [4, 8])
def test_skyscan_from_its_folder_or_its_log(tmp_path, digits):
    log = write_skyscan(tmp_path, FEW, prefix="bone~01", digits=digits)
    (tmp_path / "bone~01_rec.log").write_bytes(log.read_bytes())
    for source in (tmp_path, log):
        scan = dtomo.open_scan(source)
        assert_cone(scan)
        assert not warnings_of(scan)


def test_skyscan_counts_lines_from_below_and_turns_either_way(tmp_path):
    changes = {"Optical Axis (line)": 20, "Rotation Direction": "CW", "Scanning Start Angle": "10,5"}
    write_skyscan(tmp_path, FEW, {("Acquisition", name): value for name, value in changes.items()})
    assert_cone(dtomo.open_scan(tmp_path), angles=10.5 - TURN[:8], center_row=11.5)


def test_skyscan_images_that_were_binned_or_lost(tmp_path):
    changes = {"Number Of Rows": 64, "Number Of Columns": 96, "Image Pixel Size (um)": 50, "Optical Axis (line)": 32}
    write_skyscan(tmp_path, FEW, {("Acquisition", name): value for name, value in changes.items()})
    (tmp_path / "bone_2um00000003.tif").unlink()
    scan = dtomo.open_scan(tmp_path)
    assert_cone(scan, np.delete(FEW, 3, axis=0), np.delete(TURN[:8], 3))
    assert said(scan, "lists 8 images, but 7")


def test_skyscan_logs_that_leave_out_the_camera_or_the_images_pixel(tmp_path):
    write_skyscan(tmp_path, FEW, {("Acquisition", "Image Pixel Size (um)"): None})
    assert dtomo.open_scan(tmp_path).geometry.pixel_size == pytest.approx(0.252)
    write_skyscan(tmp_path, FEW, {("Acquisition", "Camera to Source (mm)"): None})
    assert dtomo.open_scan(tmp_path).geometry.grid().voxel == pytest.approx([VOXEL] * 3)
    write_skyscan(tmp_path, FEW, {("Acquisition", "Object to Source (mm)"): 1e6})
    assert not dtomo.open_scan(tmp_path).geometry.is_cone


def test_skyscans_connected_scans_are_not_joined(tmp_path):
    for part in ("tall~00", "tall~01"):
        log = write_skyscan(tmp_path, FEW, {("Acquisition", "Number of connected scans"): 2}, prefix=part)
    with pytest.raises(dtomo.DtomoError, match=r"several scans.*tall~00.log, tall~01.log"):
        dtomo.open_scan(tmp_path)
    assert said(dtomo.open_scan(log), "one of 2 connected scans")


def test_a_header_that_cannot_be_used_does_not_block_given_angles(tmp_path):
    write_skyscan(tmp_path, FEW, {("Acquisition", "Scanning Trajectory"): "SPIRAL"})
    with pytest.raises(dtomo.DtomoError, match=r"SPIRAL.*--pitch"):
        dtomo.open_scan(tmp_path)
    np.testing.assert_allclose(np.diff(dtomo.open_scan(tmp_path, pitch=3).geometry.vectors()[:, 2]), 3 / 60)
    assert said(dtomo.open_scan(tmp_path, angles=TURN[:8]), "Warning: The scan is taken as a circle")
    write_skyscan(tmp_path, FEW, {("Acquisition", "Rotation Step (deg)"): "fast"})
    assert said(dtomo.open_scan(tmp_path, angles=TURN[:8]), "Warning: Only the images are read")


def test_options_come_before_the_header(tmp_path):
    write_skyscan(tmp_path, FEW)
    scan = dtomo.open_scan(tmp_path, pixel_size=260, unit="um", center_row=3)
    cone = scan.geometry
    assert (cone.source_to_axis, cone.pixel_size, cone.center_row) == pytest.approx((12_000, 260, 3))
    assert scan.unit == "micrometer"


def test_phoenix_leaves_out_its_last_view_and_its_calibration_images(tmp_path):
    pca = write_phoenix(tmp_path, FEW, {("CT", "RotationSector"): 48, ("Geometry", "CalibValue"): 1.25})
    for source in (tmp_path, pca):
        scan = dtomo.open_scan(source)
        assert_cone(scan, center=24.75)
        assert not warnings_of(scan)
    assert dtomo.open_scan(tmp_path, angles="0:48", endpoint=True).shape[0] == 9
    assert_cone(dtomo.open_scan(pca.rename(tmp_path / "renamed.pca")), center=24.75)


def test_phoenix_takes_its_angles_from_its_tables(tmp_path):
    write_phoenix(tmp_path, FEW, listed_angles=UNEVEN[:8])
    assert_cone(dtomo.open_scan(tmp_path), angles=UNEVEN[:8])
    given = dtomo.open_scan(tmp_path, angles=tmp_path / "plug_07.pcp")
    np.testing.assert_allclose(given.geometry.angles_deg, [*UNEVEN[:8], 360], atol=1e-3)

    def plan(rise):
        lines = [f"{k + 1}\t0.0\t{200 + k * rise}\t{5.0 * k}\t" for k in range(9)]
        (tmp_path / "plug_07.pcj").write_text("\n".join(["[Data]", ";ImgNr\tXS\t\tYS\t\tRS", *lines]))

    (tmp_path / "plug_07.pcp").unlink()
    plan(rise=0)
    assert_cone(dtomo.open_scan(tmp_path), angles=5.0 * np.arange(8))
    plan(rise=1)
    helix = dtomo.open_scan(tmp_path)
    np.testing.assert_allclose(np.diff(helix.geometry.vectors()[:, 2]), 1)
    assert said(helix, "--pitch 72")


def test_nikons_region_and_offsets_place_the_detector(tmp_path):
    region = {"RegionStartX": 10, "RegionPixelsX": 48, "RegionStartY": 0, "RegionPixelsY": 32}
    write_xtekct(tmp_path, FEW, DetectorPixelsX=64, DetectorPixelsY=40, DetectorOffsetY=PIXEL, **region)
    assert_cone(dtomo.open_scan(tmp_path), center=21.5, center_row=20.5)
    write_xtekct(tmp_path, FEW, CentreOfRotationTop=PIXEL, CentreOfRotationBottom=3 * PIXEL)
    scan = dtomo.open_scan(tmp_path)
    assert (scan.geometry.center, scan.roll.degrees) == pytest.approx((25.5, np.degrees(np.arctan(2 / 32))))


def test_nikons_list_of_angles_counts_from_the_initial_angle(tmp_path):
    write_xtekct(tmp_path, FEW, InitialAngle=40)
    lines = [f"{k}\t{angle:08.4f}\t{0.7 * k:08.4f}\n" for k, angle in enumerate(UNEVEN[:8], 1)]
    head = "Projections\tFrames\tExposure(ms)\n8\t1\t708.00\nProjection\tAngle(deg)\tTime(s)\n"
    (tmp_path / "_ctdata.txt").write_text(head + "".join(lines))
    assert_cone(dtomo.open_scan(tmp_path), angles=40 + UNEVEN[:8])
    (tmp_path / "_ctdata.txt").write_text(head + "".join(lines[:5]))
    assert said(dtomo.open_scan(tmp_path), "Warning: _ctdata.txt lists 5 angles for 8")


def test_nikons_spare_view_does_not_stand_in_for_a_lost_one(tmp_path):
    write_xtekct(tmp_path, FEW, Projections=7)
    (tmp_path / "part_0003.tif").unlink()
    with pytest.raises(dtomo.DtomoError, match=r"part_0003.tif missing"):
        dtomo.open_scan(tmp_path)


def test_zeiss_with_its_reference_and_its_shifts(tmp_path):
    pytest.importorskip("olefile")
    path = write_txrm(tmp_path / "a.txrm", FEW, {"ReconSettings/CenterShift": np.float32(1.5)}, TURN[:8])
    assert_cone(dtomo.open_scan(path), center=22.0)
    np.testing.assert_allclose(values_of(dtomo.open_scan(path, rows="5:21")), FEW[:, 5:21], atol=1e-3)

    moved = np.roll(FEW, -2, axis=1)
    shifts = {"Alignment/Y-Shifts": np.full(8, 2, np.float32), "Alignment/X-Shifts": np.arange(8, dtype=np.float32)}
    scan = dtomo.open_scan(write_txrm(path, moved, shifts, TURN[:8]))
    np.testing.assert_allclose(values_of(scan)[:, 2:], FEW[:, 2:], atol=1e-3)
    np.testing.assert_array_equal(scan.geometry.shifts, -np.arange(8))


def test_zeiss_with_several_references_and_over_a_hundred_views(tmp_path):
    pytest.importorskip("olefile")
    references = {f"MultiReferenceData/Image{k + 1}": np.full(SHAPE, 1000 * (k + 1), np.float32) for k in range(2)}
    levels = np.interp(np.arange(102), [-0.5, 101.5], [1000, 2000])
    images = {f"ImageData{k // 100 + 1}/Image{k + 1}": np.full(SHAPE, v / 2, np.float32) for k, v in enumerate(levels)}
    path = write_txrm(tmp_path / "a.txrm", np.zeros((102, *SHAPE)), references | images, np.arange(102))
    np.testing.assert_allclose(values_of(dtomo.open_scan(path)), np.log(2), atol=1e-5)


def test_the_real_txrm(reference):
    olefile = pytest.importorskip("olefile")
    path = reference / "data/zeiss-txrm-chip/txrm_test_chip_tomo.txrm"
    scan = dtomo.open_scan(path)
    assert (scan.shape, scan.frames.dtype, scan.unit) == ((7, 256, 256), np.uint16, "micrometer")
    angles = [-45.018, -30.014, -15.014, -0.014, 14.986, 29.986, 44.986]
    np.testing.assert_allclose(scan.geometry.angles_deg, angles, atol=1e-3)
    with olefile.OleFileIO(str(path)) as ole:
        last = np.frombuffer(ole.openstream("ImageData1/Image7").read(), "<u2")
    np.testing.assert_array_equal(scan.frames.read([6]).ravel(), last)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "olefile", None)
    with pytest.raises(dtomo.DtomoError, match=r"olefile.*dtomo\[zeiss\]"):
        dtomo.open_scan(write_txrm(tmp_path / "a.txrm", FEW))
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    (tmp_path / "a.fits").write_bytes(b"SIMPLE  =                    T")
    with pytest.raises(dtomo.DtomoError, match=r"astropy.*dtomo\[fits\]"):
        dtomo.open_scan(tmp_path / "a.fits")


def test_an_unknown_header_is_named(tmp_path):
    for number, view in enumerate(FEW):
        tifffile.imwrite(tmp_path / f"p{number}.tif", np.float32(view))
    (tmp_path / "acquisition.xml").write_text("<SourceDetectorDistance>300</SourceDetectorDistance>", "utf-16")
    with pytest.raises(dtomo.DtomoError, match=r"no angles.*acquisition.xml.*--source-to-axis"):
        dtomo.open_scan(tmp_path)
    assert said(
        dtomo.open_scan(tmp_path, angles="0:48"), "Warning: The rays are taken as parallel, but acquisition.xml"
    )
    assert not warnings_of(dtomo.open_scan(tmp_path, angles="0:48", source_to_axis=48, source_to_detector=120))


def test_a_skyscan_offset_scan_keeps_its_optical_axis(tmp_path):
    of_one_place = {"Number Of Columns": 26, "Number Of Horizontal Offset Positions": 2, "Optical Axis (line)": 20}
    write_skyscan(tmp_path, FEW, {("Acquisition", name): value for name, value in of_one_place.items()})
    scan = dtomo.open_scan(tmp_path)
    assert scan.geometry.center_row == 11.5
    assert said(scan, "Camera X/Y Ratio")


@pytest.mark.parametrize("maker", ["nikon", "zeiss"])
def test_where_the_data_do_not_tell_the_direction_is_the_scanners(tmp_path, maker):
    views = ball_projections([(0, 0, 0, 1.1, 0.3)], cone_vectors(TURN, TO_AXIS, TO_DETECTOR, PIXEL), SHAPE)
    header = write_xtekct(tmp_path, views) if maker == "nikon" else write_txrm(tmp_path / "a.txrm", views)
    assert dtomo.reconstruct(header, method="fbp").record["direction"] == "reversed"
    np.testing.assert_allclose(dtomo.open_scan(header, direction="as-given").geometry.angles_deg, TURN)
    np.testing.assert_allclose(dtomo.open_scan(header, direction="reversed").geometry.angles_deg, -TURN)


@pytest.mark.parametrize(("offset", "turned"), [(7 * PIXEL, []), (-7 * PIXEL, ["header-sign"])])
def test_the_data_decide_the_sign_of_the_detectors_offset(tmp_path, offset, turned):
    header = write_xtekct(tmp_path, cone_views(-TURN, center_row=22.5), DetectorOffsetY=offset)
    result = dtomo.reconstruct(header, method="fbp")
    assert [finding["cause"] for finding in result.record["findings"]] == turned
    assert result.record["geometry"]["center_row"] == 22.5
