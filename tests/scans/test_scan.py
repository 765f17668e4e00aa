import dask.array as da
import numpy as np
import pytest

import dtomo
from tests.scans.examples import PAGANIN, B, assert_reads
from tests.support import HALF_TURN, counts_of, unlike_slices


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


@pytest.mark.parametrize("budget", [1, 1_000, 20_000])
def test_pieces_of_any_size_make_up_the_sinogram(budget):
    scan = dtomo.open_scan(counts_of(B), angles=HALF_TURN, flats=20_000, darks=100, remove_outliers=True, bin=2)
    assembled = np.full(scan.shape, np.nan, np.float32)
    for views, rows in scan.regions(scan.piece(budget)):
        assembled[views, rows] = scan.read(views, rows)
    np.testing.assert_array_equal(assembled, scan.sinogram)


def test_the_sinogram_of_a_dask_array_is_one_too():
    scan = dtomo.open_scan(da.from_array(B, chunks=(30, 2, 64)), angles=HALF_TURN)
    assert isinstance(scan.sinogram, da.Array)
    assert_reads(scan, tolerance=0)
