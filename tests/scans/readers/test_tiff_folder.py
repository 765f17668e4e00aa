import numpy as np
import pytest
import tifffile

import dtomo
from tests.scans.examples import B, assert_reads, write_images
from tests.support import HALF_TURN, counts_of


def test_a_tiff_folder_is_counted_and_its_gap_is_named(tmp_path):
    for number, image in enumerate(counts_of(B[:12]), 1):
        tifffile.imwrite(tmp_path / f"p{number}.{'TIF' if number == 3 else 'tif'}", image)
    tifffile.imwrite(tmp_path / "flat_1.tif", np.full((6, 64), 20_000, np.float32))
    (tmp_path / "darks").mkdir()
    tifffile.imwrite(tmp_path / "darks/1.tif", np.full((2, 6, 64), 100, np.uint16), photometric="minisblack")
    for litter in ("Thumbs.db", "._p1.tif"):
        (tmp_path / litter).write_bytes(b"\0\5\26\7")
    np.savetxt(tmp_path / "angles.txt", HALF_TURN[:12])
    assert_reads(dtomo.open_scan(tmp_path), B[:12], HALF_TURN[:12])
    assert_reads(
        dtomo.open_scan(tmp_path / "p*", flats=tmp_path / "flat_1.tif", darks=tmp_path / "darks"),
        B[:12],
        HALF_TURN[:12],
    )
    (tmp_path / "p7.tif").unlink()
    for angles in (None, "0:180"):
        with pytest.raises(dtomo.DtomoError, match=r"gap: p7.tif"):
            dtomo.open_scan(tmp_path, angles=angles)


@pytest.mark.parametrize(
    "numbers",
    [
        "_-20 _-10 _0 _10 _20",
        "-3.5 -3.25 +0.0 +2.0 +10.0",
        "_0 _0.25 _0.5 _1 _1.5",
        "-1 -2 -3 -4 -5",
        "1.8 1.9 1.10 1.11 1.12",
    ],
)
def test_names_may_hold_signs_and_fractions(tmp_path, numbers):
    write_images(tmp_path, [f"tilt{number}.tif" for number in numbers.split()], B[:5])
    for source in (tmp_path, tmp_path / "tilt*"):
        assert_reads(dtomo.open_scan(source, angles=HALF_TURN[:5] * 9), B[:5], HALF_TURN[:5] * 9)


@pytest.mark.parametrize(
    ("series", "own", "foreign"),
    [
        ("b_proj_", ["b_flat_1", "b_flat_2"], ["a_flat_1"]),
        ("scan_2_", ["scan_2_flat_1", "scan_2_flat_2"], ["scan_1_flat_2"]),
        ("pine/p", ["flats_before/1", "FlatField2/1"], ["white_oak/1", "flatworm/1", "dark_chocolate/1"]),
        ("pine/p", ["pine_flats/1", "flat_pine_end/1"], ["oak_flats/1"]),
    ],
)
def test_another_scans_flats_are_left_alone(tmp_path, series, own, foreign):
    write_images(tmp_path, [f"{series}{k:03d}.tif" for k in range(90)], counts_of(B, dark=0))
    levels = [19_000, 21_000] + [15_000] * len(foreign)
    write_images(tmp_path, [f"{name}.tif" for name in own + foreign], [np.full((6, 64), v, np.uint16) for v in levels])
    (tmp_path / "triangle_notes.txt").write_text("1 2 3")
    np.savetxt(tmp_path / "angles.txt", HALF_TURN)
    assert_reads(dtomo.open_scan(tmp_path / f"{series}0*"))
    assert not any("Flats" in note for note in dtomo.open_scan(tmp_path / f"{series}0*", flats=20_000).notes)


def test_the_projections_may_be_in_a_folder_below(tmp_path):
    write_images(tmp_path, [f"views/p{view:02d}.tif" for view in range(12)], B[:12])
    write_images(tmp_path, ["preview.tif"], B[:1])
    np.savetxt(tmp_path / "angles.txt", HALF_TURN[:12])
    assert_reads(dtomo.open_scan(tmp_path), B[:12], HALF_TURN[:12])


def test_one_of_two_series_must_be_named(tmp_path):
    write_images(tmp_path, [f"{series}_{view}.tif" for series in "ab" for view in range(5)], B[:10])
    with pytest.raises(dtomo.DtomoError, match="several series"):
        dtomo.open_scan(tmp_path, angles="0:180")
    assert_reads(dtomo.open_scan(tmp_path / "b_*", angles="0:180"), B[5:10], [0, 36, 72, 108, 144])
