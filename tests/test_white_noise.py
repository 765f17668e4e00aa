import numpy as np
import pytest

from dtomo.white_noise import differences, noise_level


@pytest.mark.parametrize("orders", [{1: 2}, {0: 1, 1: 4}, {0: 2, 1: 2}, {1: 5}], ids=str)
def test_the_level_is_read_beside_a_slope_and_an_edge(random, orders):
    columns = np.arange(1000)
    signal = 0.3 * columns + 500 * (columns > 400)
    values = signal + random.normal(0, 2, (200, 1000))
    assert noise_level(differences(values, orders)) == pytest.approx(2, rel=0.02)
