import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads, write_images
from tests.support import counts_of

VIEWS = B[:12]
ANGLES = 10 + 30 * np.arange(12)
SETTINGS = {
    "Name": "part",
    "SrcToObject": 100,
    "SrcToDetector": 250,
    "DetectorPixelsX": 64,
    "DetectorPixelsY": 6,
    "DetectorPixelSizeX": "0,2",
    "Projections": 12,
    "InitialAngle": 10,
    "AngularStep": 30,
    "WhiteLevel": 60_000,
}


def write_nikon(folder, *, views=VIEWS, inner="", encoding="utf-8", **changes):
    lines = [f"{name}={value}" for name, value in (SETTINGS | changes).items()]
    text = "\n".join(["[XTekCT]", *lines, f"InputFolderName={inner}", "[CTPro]", "Projections=1"])
    (folder / "part.xtekct").write_text(text, encoding, newline="\r\n")
    names = [f"part_{number:04d}.tif" for number in range(1, len(views) + 1)]
    write_images(folder / inner, names, counts_of(views, flat=60_000, dark=0))
    return folder / "part.xtekct"


@pytest.mark.parametrize(("encoding", "inner"), [("utf-8", ""), ("utf-16", "images")])
def test_the_cone_and_the_white_level_come_from_the_description(tmp_path, encoding, inner):
    with_first_view_again = np.concatenate([VIEWS, VIEWS[:1]])
    path = write_nikon(tmp_path, views=with_first_view_again, inner=inner, encoding=encoding)
    for source in (path, tmp_path):
        scan = dtomo.open_scan(source)
        assert_reads(scan, VIEWS, ANGLES)
        cone = scan.geometry
        assert (cone.source_to_axis, cone.source_to_detector, cone.pixel_size) == (100, 250, 0.2)
        assert scan.unit == "millimeter"


def test_smaller_images_are_taken_as_binned(tmp_path):
    scan = dtomo.open_scan(write_nikon(tmp_path, DetectorPixelsX=128, DetectorPixelsY=12))
    assert scan.geometry.pixel_size == 0.4
    assert any("binned by 2" in note for note in scan.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"DetectorPixelSizeY": 0.3}, "not square"),
        ({"DetectorPixelsX": 100}, "100 pixels wide.*part_0001.tif is 64"),
        ({"SrcToObject": "far"}, "SrcToObject as a number"),
        ({"Projections": 20}, "20 projections.*holds 12"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(tmp_path, changes, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.open_scan(write_nikon(tmp_path, **changes))
