"""Parallel beam. Slices are independent and share one matrix, so A is block-diagonal over slabs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import add_overlaps, region_of
from dtomo.blocks.space import Region
from dtomo.geometry import ParallelBeam
from dtomo.kernels import parallel
from dtomo.kernels.sparse import Rows, stack_rows
from dtomo.operators.linear_operator import Operator
from dtomo.operators.projector import Projector, RaySet
from dtomo.operators.sweeps import Sweep, swept

SECONDS_A_SAMPLE = 3e-9, 5e-11  # for its weights, and for each lane


@dataclass(frozen=True, eq=False, repr=False)
class ParallelProjector(Projector):
    geometry: ParallelBeam

    @cached_property
    def _table(self) -> np.ndarray:
        """What the kernels take for each view, for the first detector row."""
        geometry, (_, ny, nx), (_, tall, broad) = self.geometry, self.grid.shape, self.grid.voxel
        along_x = cosdg(geometry.angles_deg) * broad / geometry.pixel_size
        along_y = -sindg(geometry.angles_deg) * tall / geometry.pixel_size
        origin = geometry.axis_columns() - along_x * (nx - 1) / 2 - along_y * (ny - 1) / 2
        length = tall * broad / geometry.pixel_size / np.maximum(abs(along_x), abs(along_y))
        return self._of_chosen(np.stack([origin, along_x, along_y, length], axis=1))

    def _offsets(self, rows: slice) -> np.ndarray | None:
        """How far each row's axis lies from the first row's, if they differ."""
        center = self.geometry.center
        return center[rows] - center[0] if np.ndim(center) else None

    def _slab(self, rows: slice) -> tuple[Region, Region]:
        """All of a slab, and all of its sinogram."""
        (_, ny, nx), (views, _, columns) = self.domain.shape, self.range.shape
        return (rows, slice(0, ny), slice(0, nx)), (slice(0, views), rows, slice(0, columns))

    def forward(self, x: Vector) -> Vector:
        blocks = []
        for home, (views, rows, columns) in enumerate(self.range.regions):
            slab, arguments = region_of(x, self._slab(rows)[0], home), (columns.stop, self.power)
            work = parallel.project, self._table[views], self._offsets(rows), *arguments
            blocks.append(lazy(_by_axis, slab, *work, home=home, name="project"))
        return Vector(self.range, blocks)

    def back(self, y: Vector, least_reach: float = 0.0) -> Vector:
        """`least_reach=1` gives the plain interpolation of filtered back-projection in place of the transpose."""
        table = self._table if not least_reach else np.hstack([self._table[:, :3], np.ones((len(self._table), 1))])
        blocks = []
        for home, (rows, band, breadth) in enumerate(self.domain.regions):
            sinogram = region_of(y, self._slab(rows)[1], home)
            arguments = range(band.start, band.stop), breadth.stop, self.power, least_reach
            work = parallel.backproject, table, self._offsets(rows), *arguments
            blocks.append(lazy(_by_axis, sinogram, *work, home=home, name="backproject"))
        return Vector(self.domain, blocks)

    def thin(self) -> Operator:
        if np.ndim(self.geometry.center):
            return super().thin()
        geometry, grid = self._one_row(0)
        return replace(self, geometry=geometry, grid=grid, systems=self.systems and 1)

    def _one_row(self, row: int) -> Any:
        center = self.geometry.center[row] if np.ndim(self.geometry.center) else self.geometry.center
        geometry = self.geometry.replace(detector_shape=(1, self.geometry.detector_shape[1]), center=center)
        return geometry, replace(self.grid, shape=(1, *self.grid.shape[1:]))

    def _slice_rays(self, rows: slice) -> list[RaySet]:
        """The rays of one slice for all of `rows`, or of each if their axes differ."""
        needed = range(rows.start, rows.stop if np.ndim(self.geometry.center) else rows.start + 1)
        return [self._rays(*self._one_row(row)) for row in needed]

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        parts = []
        for number, ends in enumerate(pairwise(self.domain.edges[0])):
            (slab, sinogram), home = self._slab(slice(*ends)), sweep.home(number * self.parts)
            values = region_of(x, slab, home), region_of(b, sinogram, home), *sweep.limits(slab, home)
            work = self._slice_rays(slab[0]), replace(sweep, bounds=None)
            parts.append((slab, lazy(_sweep_slab, *values, *work, home=home, name="sweep")))
        return add_overlaps(self.domain, parts)

    def row_blocks(self) -> list[tuple[int, Callable[[], Rows]]]:
        if not np.ndim(self.geometry.center):
            return super().row_blocks()
        sources = self._slice_rays(slice(0, self.grid.shape[0]))
        rays = self.shape[0] // self.views
        return [(rays, _ViewRows(sources, view)) for view in range(self.views)]

    def _slab_sizes(self) -> list[int]:
        lanes = self.systems or 1
        return sorted({max(1, min(self.grid.shape[0], width // lanes)) for width in (64, 32, 16, 4, 1)}, reverse=True)

    @property
    def task_bytes(self) -> int:
        gathered = self.parts if self.parts == 1 else 2 * self.parts + 1
        return (gathered + 1) * (self.domain.block_nbytes + self.range.block_nbytes)

    @property
    def product_seconds(self) -> float:
        (nz, ny, nx), lanes = self.grid.shape, self.systems or 1
        for_weights, for_a_lane = SECONDS_A_SAMPLE
        return self.range.shape[0] * ny * nx * (for_weights * -(-nz // self.slab) + for_a_lane * nz * lanes)


def _by_axis(block: np.ndarray, kernel: Any, table: np.ndarray, offsets: np.ndarray | None, *arguments: Any) -> Any:
    """Run a kernel on all lanes at once, or on one slice after another if each has an axis of its own."""
    if offsets is not None:
        slices = (block[:, :, row : row + 1] for row in range(len(offsets)))
        tables = (table + np.array([offset, 0, 0, 0]) for offset in offsets)
        parts = [_by_axis(part, kernel, own, None, *arguments) for part, own in zip(slices, tables, strict=True)]
        return np.concatenate(parts, axis=2)
    result = kernel(block.reshape(*block.shape[:2], int(np.prod(block.shape[2:]))), table, *arguments)
    return result.reshape(result.shape[:2] + block.shape[2:])


def _sweep_slab(x: Any, b: Any, low: Any, high: Any, sources: list[RaySet], sweep: Sweep) -> np.ndarray:
    parts = []
    for row, source in enumerate(sources):
        rows = slice(row, row + 1) if len(sources) > 1 else slice(None)
        flat: Any = [v[:, :, rows].reshape(v.shape[0] * v.shape[1], -1) if np.ndim(v) else v for v in (x, b, low, high)]
        result = swept(
            flat[0], flat[1], flat[2], flat[3], source, sweep.order(source, len(flat[1]), 0), sweep.relaxation
        )
        parts.append(result.reshape(x[:, :, rows].shape))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


@dataclass(frozen=True)
class _ViewRows:
    """The matrix rows of one view, put together from slices that each have their own rays."""

    sources: list[RaySet]
    view: int

    def __call__(self) -> Rows:
        columns, parts = self.sources[0].detector_shape[1], []
        for row, source in enumerate(self.sources):
            own = source.between(self.view * columns, (self.view + 1) * columns)
            indices = own.indices.astype(np.int64) + row * own.columns
            parts.append(Rows(own.data, indices, own.indptr, own.columns * len(self.sources)))
        return stack_rows(parts)
