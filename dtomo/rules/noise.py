"""What no solver should fit, read off the data: the noise, and the detail that is too fine for the grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import region_of

MOST_ROWS = 32
MOST_VALUES_A_ROW = 1 << 22
MEDIAN_OF_DIFFERENCES = 0.6745 * 6  # for unit normal noise

# Fitted on ellipse phantoms, so that the stop falls near the best iterate. Frequencies are in cycles a pixel.
FINE_BAND, MIDDLE_BAND = (0.42, 0.5), (0.18, 0.3)
ALIASED_SHARE = 0.25  # of the fine band's power
SHARP_EDGES = 0.1  # the fine band's power over the middle one's, for edges that nothing has blurred


@dataclass(frozen=True)
class Noise:
    """Norms, each None if it is not known. `unresolved` is the misfit that sharp edges leave on any grid of pixels."""

    norm: Any = None
    unresolved: Any = None
    is_given: bool = False


def read_noise(sinogram: Vector, view_ranks: np.ndarray | None, scale: Vector | None = None) -> Scalar | None:
    """The two norms of `Noise` for `scale` · `sinogram`, or None if there are too few views or columns to tell.

    It takes the same detector rows whatever the cut.
    """
    views, rows, columns = sinogram.space.shape
    if min(views, columns) < 3:
        return None
    if view_ranks is None:
        views = min(views, max(3, MOST_VALUES_A_ROW // columns))
    chosen = np.unique(((np.arange(MOST_ROWS) + 0.5) * rows / MOST_ROWS).astype(int)).tolist()
    order = None if view_ranks is None else np.argsort(view_ranks)
    variances = []
    for row in chosen:
        region = slice(0, views), slice(row, row + 1), slice(0, columns)
        home = next(k for k, own in enumerate(sinogram.space.regions) if own[1].start <= row < own[1].stop)
        parts = [None if vector is None else region_of(vector, region, home) for vector in (sinogram, scale)]
        variances.append(Scalar(lazy(_row_variances, *parts, order, home=home, name="noise", small=True)))
    return (Scalar.of(_mean, *variances) * float(sinogram.space.size)).sqrt()


def _mean(*values: Any) -> Any:
    return sum(values) / len(values)


def _row_variances(block: np.ndarray, scale: np.ndarray | None, order: np.ndarray | None) -> np.ndarray:
    systems = block.reshape(*block.shape[:2], -1)
    scales = np.broadcast_to(np.float32(1) if scale is None else scale.reshape(*block.shape[:2], -1), systems.shape)
    variances, views = [], slice(None) if order is None else order
    for k in range(systems.shape[-1]):
        values, weights = systems[views, :, k].astype(np.float64), scales[views, :, k]
        noise = _noise_variance(values, weights)
        variances.append((noise, _unresolved_variance(values, weights, noise) if weights.all() else 0.0))
    return np.array(variances).T if block.ndim == 4 else np.array(variances[0])


def _noise_variance(values: np.ndarray, scale: np.ndarray) -> float:
    """Second differences along columns and views cancel what is smooth, and the median then ignores the edges."""
    differences = np.diff(np.diff(values, 2, axis=0), 2, axis=1) * scale[1:-1, 1:-1]
    # Masked rays have no noise, and neither has padding. Both would drag the median down.
    usable = _all_nine(scale != 0) & ~_all_nine(values == 0)
    if not usable.any():
        return 0.0
    sigma = np.median(abs(differences[usable])) / MEDIAN_OF_DIFFERENCES
    return float(sigma**2 * np.mean((scale != 0) & (values != 0)))


def _all_nine(flags: np.ndarray) -> np.ndarray:
    three = flags[:-2] & flags[1:-1] & flags[2:]
    return three[:, :-2] & three[:, 1:-1] & three[:, 2:]


def _unresolved_variance(values: np.ndarray, scale: np.ndarray, noise_variance: float) -> float:
    """Power above the noise at the detector's finest frequencies means that finer detail has folded into the data."""
    some = slice(None, None, 1 + len(values) // 256)
    slopes = np.diff(values[some], axis=1) * scale[some, 1:]  # so that the two ends of a row make no edge
    frequency = np.fft.rfftfreq(slopes.shape[1])[1:]
    power = (abs(np.fft.rfft(slopes)[:, 1:]) ** 2).mean(axis=0) / (2 * np.sin(np.pi * frequency)) ** 2 / values.shape[1]
    bands = [power[(low <= frequency) & (frequency <= high)] for low, high in (FINE_BAND, MIDDLE_BAND)]
    fine, middle = (band.mean() - noise_variance if len(band) else 0.0 for band in bands)
    return float(ALIASED_SHARE * fine * min(1.0, fine / middle / SHARP_EDGES) ** 2) if min(fine, middle) > 0 else 0.0
