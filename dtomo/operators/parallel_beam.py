"""Parallel beam. Slices are independent and share one matrix, so A is block-diagonal over slabs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from scipy.special import cosdg, sindg

from dtomo.array_types import Region
from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import add_overlaps, region_of
from dtomo.blocks.space import divide_up, slices_between
from dtomo.blocks.vector import Arguments
from dtomo.geometry import Grid, ParallelBeam
from dtomo.kernels import parallel
from dtomo.operators.linear_operator import Operator, RowBlock, at_most_one
from dtomo.operators.projector import Projector
from dtomo.operators.ray_sets import RaySet, ViewRows
from dtomo.operators.sweeps import Limit, Sweep, swept

# The cost of a sample, which is one pixel of a slice in one view.
SECONDS_FOR_WEIGHTS = 3e-9  # once for each slab
SECONDS_FOR_A_LANE = 5e-11

LANE_COUNTS = 64, 32, 16, 4, 1  # that a block may have, the fastest first


@dataclass(frozen=True, eq=False, repr=False)
class ParallelProjector(Projector):
    geometry: ParallelBeam

    @cached_property
    def _view_table(self) -> np.ndarray:
        """What the kernels take for each view, for the first detector row.

        The four numbers are the column that pixel (0, 0) falls in, how far a step along x and one along y move that
        column, and the length of a ray from one line of pixels to the next.
        """
        geometry = self.geometry
        _, ny, nx = self.grid.shape
        _, voxel_y, voxel_x = self.grid.voxel
        along_x = cosdg(geometry.angles_deg) * voxel_x / geometry.pixel_size
        along_y = -sindg(geometry.angles_deg) * voxel_y / geometry.pixel_size
        origin = geometry.axis_columns() - along_x * (nx - 1) / 2 - along_y * (ny - 1) / 2
        y, x = self.grid.off_axis
        origin += (x * cosdg(geometry.angles_deg) + y * sindg(geometry.angles_deg)) / geometry.pixel_size
        length = voxel_y * voxel_x / geometry.pixel_size / np.maximum(abs(along_x), abs(along_y))
        return self._in_subset(np.stack([origin, along_x, along_y, length], axis=1))

    def _table_for(self, least_reach: float) -> np.ndarray:
        if not least_reach:
            return self._view_table
        # An interpolation is not weighed by the rays' lengths.
        return np.hstack([self._view_table[:, :3], np.ones((len(self._view_table), 1))])

    @property
    def _has_axis_per_row(self) -> bool:
        """Whether the axis falls in another column in each row, so that the slices do not share a matrix."""
        return isinstance(self.geometry.center, np.ndarray)

    def _axis_offsets(self, rows: slice) -> np.ndarray | None:
        """How far each row's axis lies from the first row's, if they differ."""
        center = self.geometry.center
        if isinstance(center, np.ndarray):
            return center[rows] - center[0]
        return None

    def _slab_region(self, slices: slice) -> Region:
        _, ny, nx = self.domain.shape
        return slices, slice(0, ny), slice(0, nx)

    def _sinogram_region(self, rows: slice) -> Region:
        views, _, columns = self.range.shape
        return slice(0, views), rows, slice(0, columns)

    def forward(self, x: Vector) -> Vector:
        blocks = []
        for home, (views, rows, columns) in enumerate(self.range.regions):
            slab = region_of(x, self._slab_region(rows), home)
            block = lazy(
                run_kernel,
                slab,
                parallel.project,
                self._view_table[views],
                self._axis_offsets(rows),
                columns.stop,
                self.power,
                home=home,
                name="project",
            )
            blocks.append(block)
        return Vector(self.range, blocks)

    def back(self, y: Vector, least_reach: float = 0.0) -> Vector:
        """`least_reach=1` gives the plain interpolation of filtered back-projection in place of the transpose."""
        table = self._table_for(least_reach)
        blocks = []
        for home, (slices, image_rows, image_columns) in enumerate(self.domain.regions):
            sinogram = region_of(y, self._sinogram_region(slices), home)
            block = lazy(
                run_kernel,
                sinogram,
                parallel.backproject,
                table,
                self._axis_offsets(slices),
                range(image_rows.start, image_rows.stop),
                image_columns.stop,
                self.power,
                least_reach,
                home=home,
                name="backproject",
            )
            blocks.append(block)
        return Vector(self.domain, blocks)

    def for_slices(self, slices: slice) -> Self:
        """The projector of some slices and their detector rows by themselves, in its fastest cut for one thread."""
        nz, ny, nx = self.grid.shape
        count = len(range(nz)[slices])
        geometry = self.geometry.replace(detector_shape=(count, self.range.shape[2]), center=self._center_of(slices))
        some = replace(self, geometry=geometry, grid=replace(self.grid, shape=(count, ny, nx)))
        return next(some.cuts(threads=1))

    def _center_of(self, rows: slice | int) -> np.ndarray | float:
        center = self.geometry.center
        if isinstance(center, np.ndarray):
            return center[rows]
        return center

    def thin(self) -> Operator:
        if self._has_axis_per_row:
            return super().thin()
        geometry, grid = self._one_slice(0)
        return replace(self, geometry=geometry, grid=grid, systems=at_most_one(self.systems))

    def _one_slice(self, row: int) -> tuple[ParallelBeam, Grid]:
        """The geometry and the grid of one detector row by itself."""
        _, columns = self.geometry.detector_shape
        _, ny, nx = self.grid.shape
        geometry = self.geometry.replace(detector_shape=(1, columns), center=self._center_of(row))
        return geometry, replace(self.grid, shape=(1, ny, nx))

    def _slice_rays(self, rows: slice) -> list[RaySet]:
        """The rays of one slice for all of `rows`, or of each if their axes differ."""
        stop = rows.stop if self._has_axis_per_row else rows.start + 1
        return [self._ray_set(*self._one_slice(row)) for row in range(rows.start, stop)]

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """Slabs are independent, so each is swept by a task of its own."""
        results = []
        for number, slices in enumerate(slices_between(self.domain.edges[0])):
            slab = self._slab_region(slices)
            home = sweep.home(number * self.parts)  # that of the slab's first part
            start = region_of(x, slab, home)
            data = region_of(b, self._sinogram_region(slices), home)
            low, high = sweep.bounds_in(slab, home)
            sources = self._slice_rays(slices)
            block = lazy(_sweep_slab, start, data, low, high, sources, sweep.without_bounds(), home=home, name="sweep")
            results.append((slab, block))
        return add_overlaps(self.domain, results)

    def row_blocks(self) -> list[RowBlock]:
        if not self._has_axis_per_row:
            return super().row_blocks()
        sources = self._slice_rays(slice(0, self.grid.shape[0]))
        rays_per_view = self.shape[0] // self.views
        return [RowBlock(rays_per_view, ViewRows(sources, view)) for view in range(self.views)]

    def _slab_sizes(self) -> list[int]:
        nz = self.grid.shape[0]
        lanes_a_slice = self.systems or 1
        sizes = {max(1, min(nz, lanes // lanes_a_slice)) for lanes in LANE_COUNTS}
        return sorted(sizes, reverse=True)

    @property
    def task_bytes(self) -> int:
        # A task needs a whole slab. If that comes in parts, it holds them and the copy that joins them.
        blocks = 2 if self.parts == 1 else 2 * self.parts + 2
        return blocks * (self.domain.block_nbytes + self.range.block_nbytes)

    @property
    def product_seconds(self) -> float:
        nz, ny, nx = self.grid.shape
        views = self.range.shape[0]
        slabs = nz if self._has_axis_per_row else divide_up(nz, self.slab)
        seconds_a_sample = SECONDS_FOR_WEIGHTS * slabs + SECONDS_FOR_A_LANE * nz * (self.systems or 1)
        return views * ny * nx * seconds_a_sample


def run_kernel(
    block: np.ndarray,
    kernel: Callable[[np.ndarray, np.ndarray, *Arguments], np.ndarray],
    table: np.ndarray,
    offsets: np.ndarray | None,
    *arguments: *Arguments,
) -> np.ndarray:
    """Run a kernel on all lanes at once, or on one slice after another if each has an axis of its own."""
    if offsets is not None:
        results = []
        for row, offset in enumerate(offsets):
            shifted = table + np.array([offset, 0, 0, 0])  # only the origin moves
            results.append(run_kernel(block[:, :, row : row + 1], kernel, shifted, None, *arguments))
        return np.concatenate(results, axis=2)
    # To a kernel, slices and systems are one axis of lanes.
    lane_shape = block.shape[2:]
    result = kernel(block.reshape(*block.shape[:2], prod(lane_shape)), table, *arguments)
    return result.reshape(result.shape[:2] + lane_shape)


def _sweep_slab(
    x: np.ndarray, b: np.ndarray, low: Limit, high: Limit, sources: list[RaySet], sweep: Sweep
) -> np.ndarray:
    """`sources` holds the rays that all slices share, or those of each slice."""
    if len(sources) == 1:
        return _sweep_slices(x, b, low, high, slice(None), sources[0], sweep)
    results = []
    for row, source in enumerate(sources):
        results.append(_sweep_slices(x, b, low, high, slice(row, row + 1), source, sweep))
    return np.concatenate(results, axis=2)


def _sweep_slices(
    x: np.ndarray, b: np.ndarray, low: Limit, high: Limit, slices: slice, source: RaySet, sweep: Sweep
) -> np.ndarray:
    def as_lanes(block: np.ndarray) -> np.ndarray:
        """A row for each pixel or ray, and a column for each of `slices` and each system."""
        return block[:, :, slices].reshape(block.shape[0] * block.shape[1], -1)

    if isinstance(low, np.ndarray) and low.ndim:
        low = as_lanes(low)
    if isinstance(high, np.ndarray) and high.ndim:
        high = as_lanes(high)
    data = as_lanes(b)
    order = sweep.order(source, len(data), first_row=0)
    result = swept(as_lanes(x), data, low, high, source, order, sweep.relaxation)
    return result.reshape(x[:, :, slices].shape)
