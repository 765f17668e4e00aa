import numpy as np
import tifffile

import dtomo
from tests.scans.examples import B, assert_reads, write_images
from tests.support import HALF_TURN, counts_of


def test_a_single_image_is_a_sinogram(tmp_path):
    tifffile.imwrite(tmp_path / "sino.tif", B[:, 0])
    tifffile.imwrite(tmp_path / "flat_of_another_scan.tif", np.ones((5, 7), np.float32))
    assert_reads(dtomo.open_scan(tmp_path / "sino.tif", angles="0:178", endpoint=True), B[:, :1])


def test_a_stack_takes_the_references_and_angles_beside_it(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", counts_of(B))
    write_images(tmp_path, ["flat.tif", "dark.tif"], [np.full((6, 64), level, np.uint16) for level in (20_000, 100)])
    np.savetxt(tmp_path / "theta.txt", HALF_TURN)
    assert_reads(dtomo.open_scan(tmp_path / "scan.tif"))
    assert_reads(dtomo.open_scan(tmp_path / "scan.tif", rows="2:4"), B[:, 2:4])


def test_a_sinograms_flats_are_the_rows_of_an_image(tmp_path):
    flats = np.array([[19_000], [21_000]], np.uint16) * np.ones(64, np.uint16)
    write_images(tmp_path, ["sino.tif", "flats.tif"], [counts_of(B[:, 0], dark=0), flats])
    assert_reads(dtomo.open_scan(tmp_path / "sino.tif", angles="0:180"), B[:, :1])
