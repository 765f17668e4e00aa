import numpy as np

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, counts_of


def test_each_pixel_has_its_own_mean_flat_and_dark(random):
    dark = random.uniform(80, 120, (6, 64))
    flat = random.uniform(9_000, 11_000, (6, 64))
    counts = dark + (flat - dark) * np.exp(-B)
    darks = np.array([dark - 5, dark + 5])
    flats = np.array([0.9 * flat, 1.1 * flat] * 5)
    assert_reads(dtomo.open_scan(counts, angles=HALF_TURN, flats=flats, darks=darks), tolerance=1e-5)


def test_a_flat_that_missed_the_beam_is_left_out_row_by_row():
    flats = np.full((4, 6, 64), 20_000)
    flats[1, 2:4] = 100
    assert_reads(dtomo.open_scan(counts_of(B), angles=HALF_TURN, flats=flats, darks=100))
