"""The figures that estimates take of a subscan: its noise, the height of its shadow, and what follows the angles.

Values here are line integrals of (view, row, column). `air` has the figures of the views' sides.
"""

import numpy as np

from dtomo.white_noise import differences, noise_level

TINY = 1e-30  # keeps a divisor from being zero
MOST_VALUES = 1 << 18  # that a median is taken of
WHITE = 0.88  # the fifth differences of noise over its third ones, each scaled to give the same for white noise


def thinned(values: np.ndarray) -> np.ndarray:
    """Some of the views, which lie along the first axis: few enough for a quick median."""
    return values[:: max(1, values.size // MOST_VALUES)]


def spread(values: np.ndarray) -> float:
    """A standard deviation that outliers do not raise."""
    return noise_level(values - np.median(values))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def noise_of(values: np.ndarray) -> float:
    """The noise of a ray. Differences along the views and the columns take out the object, its stripes and flicker."""
    if len(values) < 2 or values.shape[2] < 3:
        return 0.0
    stride = max(1, values.size // MOST_VALUES)
    neighbours = np.stack([values[:-1:stride], values[1::stride]])
    return noise_level(differences(neighbours, {0: 1, 3: 2}))


def white_noise_in(values: np.ndarray) -> float:
    """The noise along the rows where `values` are not NaN, and zero if they are smooth, as an exact simulation is."""
    if values.shape[-1] < 6:
        return 0.0
    with np.errstate(all="ignore"):
        lower = differences(values, {-1: 3})[..., 1:-1]
        higher = differences(values, {-1: 5})
    is_known = np.isfinite(higher)
    if not is_known.any():
        return 0.0
    noise = noise_level(higher[is_known])
    return noise if noise >= WHITE * noise_level(lower[is_known]) else 0.0


def height_of(values: np.ndarray) -> float:
    """How far the object usually rises above the lowest part of a view."""
    low, high = np.percentile(thinned(values), [2, 99], axis=(1, 2))
    return float(np.median(high - low))


def in_bins(values: np.ndarray, most_bins: int) -> np.ndarray:
    """The means of equal stretches of the last axis. What is left over is dropped at both ends alike."""
    columns = values.shape[-1]
    width = -(-columns // most_bins)
    bins = columns // width
    first = (columns - bins * width) // 2
    whole_bins = values[..., first : first + bins * width]
    return whole_bins.reshape(*values.shape[:-1], bins, width).mean(axis=-1, dtype=np.float64)


def harmonics(angles_deg: np.ndarray, highest: int) -> np.ndarray:
    """A constant, cos θ, sin θ, cos 2θ, sin 2θ, …, as (view, function)."""
    theta = np.radians(angles_deg)
    waves = [wave(order * theta) for order in range(1, highest + 1) for wave in (np.cos, np.sin)]
    return np.stack([np.ones_like(theta), *waves], axis=1)


def unexplained(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What the columns of `basis` leave of `values`, by least squares."""
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
