"""A bound K on A Aᵀ that acts along each detector row alone, and the solve with it that gives each frequency its step.

At the detector frequency ω, A Aᵀ has the eigenvalue views / (π |ω|): the blur that FBP's ramp undoes. Where the
spokes of neighbouring views no longer overlap it levels off at that of a single view, which is the length of a ray.
A few exponentials of different reach add up to this shape. Unlike an FFT they can be solved for exactly with any
weights, masks and ends of the detector. The iteration converges as long as A Aᵀ stays under 4/3 of K.
"""

from dataclasses import dataclass

import numpy as np

from dtomo import recycling
from dtomo.blocks import Vector
from dtomo.geometry import CircularGeometry, Grid
from dtomo.kernels import row_systems

TERMS = 4
LINES = 64  # that are solved side by side
LONGEST_RAY = 2**0.5  # times the grid's side
DENSE_OVER_DEG = 12.0  # the angle over which the density of views is taken
ONE_DIRECTION = 0.6  # views that differ by this many pixels across the grid count as repeats


@dataclass(frozen=True)
class RowFilter:
    """K[i, j] = spike · (i == j) + height · Σ decay ** |i − j|, for the columns i and j."""

    spike: float
    height: float
    decays: tuple[float, ...]

    @classmethod
    def bounding(cls, geometry: CircularGeometry, grid: Grid) -> "RowFilter":
        pixel = geometry.pixel_at_axis
        _, voxel_y, voxel_x = grid.voxel
        width = 2 * grid.radius / pixel  # in pixels
        # A view's A Aᵀ, for each pixel of a ray's length. Voxels finer than the rays are not shared between them.
        gain = voxel_y * voxel_x * max(1.0, rows_a_slice(geometry, grid))
        sparseness = max(1.0, pixel / min(voxel_y, voxel_x))

        repeats = _most_views_within(geometry.angles_deg, np.degrees(ONE_DIRECTION / width))
        spike = gain * sparseness * LONGEST_RAY * width * repeats * _nearness(geometry, grid)
        window_deg = max(DENSE_OVER_DEG, 4 * 180 / geometry.views)
        views_a_radian = _most_views_within(geometry.angles_deg, window_deg) / np.radians(min(window_deg, 180))
        slope = gain * views_a_radian  # the eigenvalue is this over |ω|

        # Exponentials of one height, whose rates are spread evenly in their logarithm, sum to a spectrum of 1 / |ω|.
        slowest = 0.5 / width
        fastest = max(4 * slope / spike, 2 * slowest)
        spacing = np.log(fastest / slowest) / TERMS
        rates = slowest * np.exp(spacing * (np.arange(TERMS) + 0.5))
        return cls(float(spike), float(2 * slope * spacing), tuple(np.exp(-rates).tolist()))

    def solved(self, r: Vector, step_length: float, scale: Vector | None) -> Vector:
        """(I + step_length · S K S)⁻¹ r, where the diagonal S holds the rays' `scale`."""
        return r.map(_solved, scale, self, step_length, name="filter")


def rows_a_slice(geometry: CircularGeometry, grid: Grid) -> float:
    """How many detector rows look through one slice."""
    if not geometry.is_cone or geometry.detector_shape[0] == 1:
        return 1.0
    return grid.voxel[0] * geometry.magnification / geometry.pixel_size


def _most_views_within(angles_deg: np.ndarray, window_deg: float) -> int:
    directions = np.sort(angles_deg % 180)
    twice_round = np.concatenate([directions, directions + 180])
    ends = np.searchsorted(twice_round, directions + min(window_deg, 180) * (1 - 1e-6))
    return max(1, int((ends - np.arange(len(directions))).max()))


def _nearness(geometry: CircularGeometry, grid: Grid) -> float:
    """A cone's rays crowd together towards the source, which raises a view's largest eigenvalue."""
    return 1 + min(1.0, grid.radius / geometry.source_to_axis) ** 2


def _solved(block: np.ndarray, scale: np.ndarray | None, bound: RowFilter, step_length: float) -> np.ndarray:
    """Of a block of (view, column, row)."""
    views, columns, rows = block.shape
    result = recycling.empty(block.shape)
    decays = np.array(bound.decays, np.float32)
    height = np.float32(step_length * bound.height)
    spike = np.float32(step_length * bound.spike)

    def side_by_side(some_views: np.ndarray) -> np.ndarray:
        return np.array(some_views.transpose(1, 0, 2), np.float32, order="C").reshape(columns, -1)

    scales = np.empty((columns, 0), np.float32)
    together = max(1, LINES // max(1, rows))
    for first in range(0, views, together):
        chosen = slice(first, first + together)
        values = side_by_side(block[chosen])
        # Without weights all lines have the same matrix, and its factors are used again.
        if scale is not None or scales.shape != values.shape:
            scales = np.ones_like(values) if scale is None else side_by_side(scale[chosen])
            gains = np.empty((columns, TERMS + 1, values.shape[1]), np.float32)
            row_systems.factor(gains, scales, decays, height, spike)
        row_systems.solve(values, gains, scales, decays)
        result[chosen] = values.reshape(columns, -1, rows).transpose(1, 0, 2)
    return result
