"""Sums over the magnitudes of a row's or a column's entries, for the Fourier model, which never forms them.

Gridding rings: beside a shadow its products are small and of either sign, and a method that divided by them would
diverge. So the sums are those of Joseph's entries, taken from the geometry. Near an edge they err on the high side,
which shortens a step. A sum that is weighted by some vector is the Fourier product, held within what the geometry
allows.
"""

import numpy as np

from dtomo.kernels import fourier
from dtomo.kernels.parallel import ALONG_X, ALONG_Y, LENGTH, ORIGIN

BLUR = 2.0  # pixels from an edge within which the Fourier model differs from Joseph's
LEAST_SHARE = 0.1  # of a vector's mean, that any sum is taken to have met


def weighted_row_sums(slab: np.ndarray, views: np.ndarray, columns: int, power: int) -> np.ndarray:
    """Σⱼ |aᵢⱼ|^power · slab[j] for each ray i. The slab has no negative values."""
    factors = _raising(views, power)[:, None]
    plain = (_chords(views, slab.shape[:2], columns) * factors)[..., None]
    low, high = _limits(slab)
    if (low == high).all():
        return plain * high
    return np.clip(fourier.project(slab, views, columns) * factors[..., None], plain * low, plain * high)


def weighted_column_sums(sinogram: np.ndarray, views: np.ndarray, shape: tuple[int, ...], power: int) -> np.ndarray:
    """Σᵢ |aᵢⱼ|^power · sinogram[i] for each voxel j."""
    factors = _raising(views, power)
    plain = _seen(views, factors, shape, sinogram.shape[1])[..., None]
    low, high = _limits(sinogram)
    if (low == high).all():
        return plain * high
    return np.clip(fourier.backproject(sinogram * factors[:, None, None], views, shape), plain * low, plain * high)


def _limits(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each lane, the least and the most that a mean along a ray or over the views is taken to be."""
    mean = block.mean(axis=(0, 1), dtype=np.float64).astype(np.float32)
    return np.maximum(block.min(axis=(0, 1)), LEAST_SHARE * mean), block.max(axis=(0, 1))


def _raising(views: np.ndarray, power: int) -> np.ndarray:
    """For each view, the mean of Σ aᵖ over that of Σ a, for the two entries length · t and length · (1 − t)."""
    return (2 / (power + 1) * views[:, LENGTH] ** (power - 1)).astype(np.float32)


def _voxel_sums(views: np.ndarray) -> np.ndarray:
    """For each view, the sum of one voxel's entries."""
    return views[:, LENGTH] * np.maximum(abs(views[:, ALONG_X]), abs(views[:, ALONG_Y]))


def _chords(views: np.ndarray, shape: tuple[int, ...], columns: int) -> np.ndarray:
    """The length of each ray inside the image. A rectangle's shadow is a trapezoid."""
    ny, nx = shape
    sides = abs(views[:, [ALONG_X, ALONG_Y]]) * (nx, ny)  # of the image, as they fall on the detector
    longer = sides.max(axis=1)[:, None]
    shorter = sides.min(axis=1)[:, None]
    middle = views[:, ORIGIN] + views[:, ALONG_X] * (nx - 1) / 2 + views[:, ALONG_Y] * (ny - 1) / 2
    inside = (longer + shorter) / 2 - abs(np.arange(columns) - middle[:, None])
    voxel = abs(views[:, [ALONG_X, ALONG_Y]]).max(axis=1)[:, None]
    share = np.minimum((inside + voxel / 2 + BLUR) / np.maximum(shorter, 1e-9), 1)
    height = _voxel_sums(views)[:, None] * nx * ny / longer
    return np.where(inside > -voxel / 2, height * share, 0).astype(np.float32)


def _seen(views: np.ndarray, factors: np.ndarray, shape: tuple[int, ...], columns: int) -> np.ndarray:
    """For each voxel, the sum over the views that see it. In a row of the image those voxels are one stretch."""
    ny, nx = shape
    first_voxels = views[:, ORIGIN] + np.outer(np.arange(ny), views[:, ALONG_Y])  # (row, view)
    along_x = np.where(abs(views[:, ALONG_X]) < 1e-12, 1e-12, views[:, ALONG_X])
    at_left = (-1 - first_voxels) / along_x
    at_right = (columns - first_voxels) / along_x
    starts = np.clip(np.floor(np.minimum(at_left, at_right)) + 1, 0, nx).astype(np.int64)
    stops = np.clip(np.ceil(np.maximum(at_left, at_right)), 0, nx).astype(np.int64)

    def summed(weights: np.ndarray) -> np.ndarray:
        rows = np.arange(ny)[:, None] * (nx + 1)
        each = np.broadcast_to(weights, starts.shape).ravel()
        changes = np.bincount((rows + starts).ravel(), each, ny * (nx + 1))
        changes -= np.bincount((rows + stops).ravel(), each, ny * (nx + 1))
        return changes.reshape(ny, nx + 1).cumsum(axis=1)[:, :nx]

    is_seen = summed(np.ones(len(views))) > 0  # whole numbers, which cancel exactly
    return np.where(is_seen, summed(_voxel_sums(views) * factors), 0).astype(np.float32)
