import numpy as np

import dtomo
from tests.support import LUMPY, disc_sinogram, noisy, relative


def test_outliers_go_and_edges_stay(random):
    b = noisy(np.repeat(disc_sinogram(LUMPY), 6, axis=1), 0.005)
    struck = b + 2.0 * (random.random(b.shape) < 0.002)
    assert (
        relative(dtomo.open_scan(struck, angles="0:180", remove_outliers=True).sinogram, b)
        < 0.02
        < relative(struck, b) / 3
    )


def test_a_zinger_gets_the_median_and_nothing_else_changes():
    edge = np.tile(np.repeat([1.0, 3.0], 8), (2, 5, 1))
    struck = edge.copy()
    struck[0, 2, 3] = 50
    struck[1, 4, 12] = -20
    np.testing.assert_array_equal(dtomo.open_scan(struck, angles=[0, 90], remove_outliers=True).sinogram, edge)
