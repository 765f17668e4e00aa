"""The noise level, read off the data.

Second differences along both columns and views cancel a sinogram's smooth parts and leave six times its noise. The
median then ignores the edges.
"""

from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import region_of

MOST_ROWS = 32
MOST_VALUES_A_ROW = 1 << 22
MEDIAN_OF_DIFFERENCES = 0.6745 * 6  # for unit normal noise


def noise_norm(sinogram: Vector, view_ranks: np.ndarray | None, scale: Vector | None = None) -> Scalar | None:
    """The norm of the noise in `scale` · `sinogram`, or None if there are too few views or columns to tell.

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
        variances.append(Scalar(lazy(_mean_variance, *parts, order, home=home, name="noise", small=True)))
    return (Scalar.of(_mean, *variances) * float(sinogram.space.size)).sqrt()


def _mean(*values: Any) -> Any:
    return sum(values) / len(values)


def _mean_variance(block: np.ndarray, scale: np.ndarray | None, order: np.ndarray | None) -> Any:
    values = block.reshape(*block.shape[:2], -1)
    weights = np.ones_like(values[..., :1]) if scale is None else scale.reshape(*block.shape[:2], -1)
    if order is not None:
        values, weights = values[order], weights[order]
    variances = [
        _variance(values[..., k], weights[..., min(k, weights.shape[-1] - 1)]) for k in range(values.shape[-1])
    ]
    return np.array(variances) if block.ndim == 4 else variances[0]


def _variance(values: np.ndarray, scale: np.ndarray) -> float:
    differences = np.diff(np.diff(values.astype(np.float64), 2, axis=0), 2, axis=1) * scale[1:-1, 1:-1]
    # Masked rays have no noise, and neither has padding. Both would drag the median down.
    usable = _all_nine(scale != 0) & ~_all_nine(values == 0)
    if not usable.any():
        return 0.0
    sigma = np.median(abs(differences[usable])) / MEDIAN_OF_DIFFERENCES
    return float(sigma**2 * np.mean((scale != 0) & (values != 0)))


def _all_nine(flags: np.ndarray) -> np.ndarray:
    three = flags[:-2] & flags[1:-1] & flags[2:]
    return three[:, :-2] & three[:, 1:-1] & three[:, 2:]
