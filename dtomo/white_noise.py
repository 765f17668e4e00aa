"""Measuring white noise. Differences between neighbours cancel what is smooth, and a median ignores the edges."""

from collections.abc import Mapping
from math import comb

import numpy as np

MEDIAN_SIZE = 0.6745  # of normal noise, in standard deviations


def differences(values: np.ndarray, orders: Mapping[int, int]) -> np.ndarray:
    """Differences of the given order along each given axis, scaled so that white noise keeps its size."""
    gain = 1
    for axis, order in orders.items():
        values = np.diff(values, order, axis=axis)
        gain *= comb(2 * order, order)
    return values / float(np.sqrt(gain))


def noise_level(noise: np.ndarray) -> float:
    """The standard deviation of `noise`, such as `differences` leaves, whatever its outliers."""
    return float(np.median(abs(noise))) / MEDIAN_SIZE
