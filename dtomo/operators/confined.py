"""A projector that sees only the voxels which lie in every view.

A voxel that leaves the view can explain what no object can, such as views whose sums differ. So least squares fills
the grid's corners with ghosts. If the sides of all views show only air, the object cannot lie there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import cosdg, sindg

from dtomo import recycling
from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.geometry import CircularGeometry, Grid
from dtomo.operators.linear_operator import Wrapping

MOST_VIEWS = 360  # whose sides are followed
NEARLY_ZERO = 1e-12


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """The same convex part of every slice: in each row of the image, the columns from `first` up to `stop`."""

    first: np.ndarray
    stop: np.ndarray

    @classmethod
    def within(cls, reach: Sequence[float], geometry: CircularGeometry, grid: Grid) -> "FieldOfView":
        """The voxels whose shadows stay within `reach` pixels to the left and to the right of the axis."""
        _, ny, nx = grid.shape
        _, voxel_y, voxel_x = grid.voxel
        angles = np.sort(geometry.angles_deg)
        angles = angles[np.linspace(0, len(angles) - 1, min(len(angles), MOST_VIEWS)).round().astype(int), None]
        middle_y, middle_x = grid.off_axis
        y = middle_y + ((ny - 1) / 2 - np.arange(ny)) * voxel_y
        lowest = np.full(ny, -np.inf)
        highest = np.full(ny, np.inf)
        for side, pixels in zip((-1, 1), reach, strict=True):
            # The outermost ray of each view bounds a half-plane, along_x · x + along_y · y ≤ distance.
            distance = pixels * geometry.pixel_at_axis
            spread = distance / geometry.source_to_axis
            along_x = side * cosdg(angles) + spread * sindg(angles)
            along_y = side * sindg(angles) - spread * cosdg(angles)
            along_x[along_x == 0] = NEARLY_ZERO
            limit = (distance - along_y * y) / along_x - middle_x
            highest = np.minimum(highest, np.where(along_x > 0, limit, np.inf).min(axis=0))
            lowest = np.maximum(lowest, np.where(along_x < 0, limit, -np.inf).max(axis=0))
        first = np.ceil(lowest / voxel_x + (nx - 1) / 2).clip(0, nx)
        stop = np.floor(highest / voxel_x + (nx + 1) / 2).clip(first, nx)
        return cls(first.astype(int), stop.astype(int))

    def meets(self, rows: slice, columns: slice) -> bool:
        return bool(np.any((self.first[rows] < columns.stop) & (self.stop[rows] > columns.start)))

    def clear_outside(self, block: np.ndarray, rows: slice) -> None:
        """Set what lies outside to zero, in place, in a block that holds these whole rows."""
        for line, first, stop in zip(block, self.first[rows].tolist(), self.stop[rows].tolist(), strict=True):
            line[:first] = 0
            line[stop:] = 0

    def only(self, x: Vector) -> Vector:
        """`x`, with zero outside."""
        blocks = []
        for block, (_, rows, columns) in zip(x.blocks, x.space.regions, strict=True):
            first = (self.first[rows] - columns.start).clip(0)
            stop = (self.stop[rows] - columns.start).clip(0)
            blocks.append(lazy(_between, block, first, stop))
        return Vector(x.space, blocks)


def _between(block: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    result = recycling.empty(block.shape, block.dtype)
    for new, old, first, stop in zip(result, block, firsts.tolist(), stops.tolist(), strict=True):
        new[:first] = 0
        new[first:stop] = old[first:stop]
        new[stop:] = 0
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Confined(Wrapping):
    """`inner`, with zeros in the columns of the voxels outside the field of view."""

    field: FieldOfView

    def forward(self, x: Vector) -> Vector:
        return self.inner.forward(self.field.only(x))

    def back(self, y: Vector) -> Vector:
        return self.field.only(self.inner.back(y))

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, inner=self.inner.for_systems(systems, dtype))

    def __repr__(self) -> str:
        return f"<confined {repr(self.inner).strip('<>')}>"
