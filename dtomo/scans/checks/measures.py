"""Figures that several checks take of a sample."""

import numpy as np

SIGMAS_IN_A_MAD = 1.4826  # for a normal distribution
MOST_VALUES = 1 << 18  # that a median is taken of
WHITE = 0.88  # the fifth differences of noise over its third ones, each scaled to give the same for white noise


def thinned(values: np.ndarray) -> np.ndarray:
    """Few enough of the views, along the first axis, for a quick median."""
    return values[:: max(1, values.size // MOST_VALUES)]


def spread(values: np.ndarray) -> float:
    """A standard deviation that outliers do not raise."""
    return SIGMAS_IN_A_MAD * float(np.median(abs(values - np.median(values))))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def noise_of(values: np.ndarray) -> float:
    """The noise of (view, band, column). Differences along both axes take out the object, its stripes and flicker."""
    if len(values) < 2 or values.shape[2] < 3:
        return 0.0
    stride = max(1, values.size // MOST_VALUES)
    steps = values[1::stride] - values[:-1:stride]
    return spread(np.diff(steps, 2, axis=2)) / np.sqrt(12)


def height_of(values: np.ndarray) -> float:
    """How far the object usually rises above the lowest part of a view."""
    low, high = np.percentile(thinned(values), [2, 99], axis=(1, 2))
    return float(np.median(high - low))


def white_noise_in(values: np.ndarray) -> float:
    """The noise along the rows where `values` are not NaN, and zero if they are smooth, as an exact simulation is."""
    if values.shape[-1] < 6:
        return 0.0
    with np.errstate(all="ignore"):
        lower = abs(np.diff(values, 3, axis=-1))[..., 1:-1] / np.sqrt(20)
        higher = abs(np.diff(values, 5, axis=-1)) / np.sqrt(252)
    is_known = np.isfinite(higher)
    if not is_known.any():
        return 0.0
    usual = float(np.median(higher[is_known]))
    if usual < WHITE * np.median(lower[is_known]):
        return 0.0
    return SIGMAS_IN_A_MAD * usual


def in_bins(values: np.ndarray, most_bins: int) -> np.ndarray:
    """The means of equal stretches of the last axis. What is left over is dropped at both ends alike."""
    columns = values.shape[-1]
    width = -(-columns // most_bins)
    bins = columns // width
    first = (columns - bins * width) // 2
    whole_bins = values[..., first : first + bins * width]
    return whole_bins.reshape(*values.shape[:-1], bins, width).mean(axis=-1, dtype=np.float64)


def around_the_circle(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The views in the order of their directions, from the widest gap on, and those directions as rising angles."""
    directions = angles_deg % 360
    order = np.argsort(directions, kind="stable")
    gaps = np.diff(directions[order], append=directions[order[0]] + 360)
    order = np.roll(order, -1 - int(np.argmax(gaps)))
    return order, (directions[order] - directions[order[0]]) % 360
