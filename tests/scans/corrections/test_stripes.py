import numpy as np
import pytest

import dtomo
from tests.scans.examples import assert_reads
from tests.support import HALF_TURN, LUMPY, disc_sinogram, relative


@pytest.mark.parametrize(("size", "share"), [(0.1, 0.08), (0.02, 1)])
def test_stripes_go(random, size, share):
    b = disc_sinogram([(x * 3, y * 3, r * 3, v / 3) for x, y, r, v in LUMPY], columns=192)
    striped = b + random.normal(0, size, 192) * (random.random(192) < share)
    assert relative(dtomo.open_scan(striped, angles="0:180", remove_rings=True).sinogram, b) < 0.7 * relative(
        striped, b
    )


def test_an_offset_is_taken_off_and_a_column_that_flickers_is_replaced(random):
    clean = np.linspace(1, 2, 90)[:, None, None] + random.normal(0, 0.001, (90, 1, 96))
    striped = clean.copy()
    striped[..., 20] += 0.3
    striped[..., 60] += random.normal(0, 0.3, (90, 1))
    assert_reads(dtomo.open_scan(striped, angles=HALF_TURN, remove_rings=True), clean, tolerance=0.01)
