"""Cone beam and per-view geometry. A slab is seen only by a band of detector rows, so A is banded over slabs.

Neighbouring bands overlap, and A·x adds the overlaps. The slabs therefore follow from the shapes alone, and not
from the number of workers, unless memory forces thinner ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from math import ceil, prod
from types import ModuleType
from typing import NamedTuple

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import add_overlaps, region_of
from dtomo.blocks.space import extent, slices_between
from dtomo.blocks.vector import Arguments
from dtomo.geometry import ConeBeam
from dtomo.kernels import cone, fdk, rays
from dtomo.operators.projector import Projector
from dtomo.operators.ray_sets import RaySet

SLAB_SIZES = 256, 128, 64, 32, 16, 8  # the fastest first
LARGEST_SLAB_BYTES = 1 << 29
VALUE_BYTES = 4  # float32
LEAST_SLICES_FOR_LANES = 4
ROUNDING_ROWS = 1e-6  # widens a band, so that rounding cannot cost it a row
SECONDS_A_SAMPLE = {cone: 4e-10, rays: 8e-9}  # a sample is one voxel in one view


class Band(NamedTuple):
    """The views and the detector rows that see a slab."""

    views: slice
    rows: slice


@dataclass(frozen=True, eq=False, repr=False)
class BandedProjector(Projector):
    @cached_property
    def rays(self) -> RaySet:
        return self._ray_set(self.geometry, self.grid)

    @property
    def _kernels(self) -> ModuleType:
        """The circular kernels' lanes run along z, so they need some slices to pay."""
        if isinstance(self.geometry, ConeBeam) and self.grid.shape[0] >= LEAST_SLICES_FOR_LANES:
            return cone
        return rays

    @property
    def _band_rows(self) -> int:
        """The detector is cut into as many pieces as the volume."""
        slabs = ceil(self.grid.shape[0] / self.slab)
        return ceil(self.geometry.detector_shape[0] / slabs)

    @cached_property
    def bands(self) -> list[Band | None]:
        """For each slab, the views and the rows that see it, or None if none do."""
        return [self._band_of(bottom, top) for bottom, top in pairwise(self.domain.edges[0])]

    def _band_of(self, bottom: int, top: int) -> Band | None:
        """A slab's shadow lies between those of its eight corners."""
        _, ny, nx = self.grid.shape
        rows = self.geometry.detector_shape[0]
        corners = np.array(list(product((bottom - 1, top), (-1, ny), (-1, nx))), float)  # interpolation reaches one on
        shadows, is_bounded = self._shadow_rows(corners)
        low = np.where(is_bounded, np.ceil(shadows.min(axis=1) - ROUNDING_ROWS).clip(0, rows), 0)
        high = np.where(is_bounded, np.floor(shadows.max(axis=1) + 1 + ROUNDING_ROWS).clip(0, rows), rows)
        seeing = np.flatnonzero(low < high)
        if not len(seeing):
            return None
        return Band(
            views=slice(int(seeing[0]), int(seeing[-1]) + 1),
            rows=slice(int(low[seeing].min()), int(high[seeing].max())),
        )

    def _shadow_rows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row that each point falls in, as (view, point), and for each view whether all points cast a shadow."""
        frames = self.rays.frames[:, None]  # (view, point, vector, axis)
        first_pixel = frames[:, :, 1]
        column_step = frames[:, :, 2]
        row_step = frames[:, :, 3]
        if self.geometry.is_cone:
            start = frames[:, :, 0]  # the source
            direction = points - start
        else:
            start = points
            direction = frames[:, :, 0]

        normal = np.cross(column_step, row_step)
        with np.errstate(divide="ignore", invalid="ignore"):  # a ray may run parallel to the detector
            distance = ((first_pixel - start) * normal).sum(-1) / (direction * normal).sum(-1)
            hit = start + distance[..., None] * direction - first_pixel
            row = (np.cross(column_step, hit) * normal).sum(-1) / (normal * normal).sum(-1)
        casts_shadow = np.isfinite(row)
        if self.geometry.is_cone:
            casts_shadow &= distance > 0  # a point behind the source casts none
        return row, casts_shadow.all(axis=1)

    def forward(self, x: Vector) -> Vector:
        _, ny, nx = self.grid.shape
        columns = self.range.shape[2]
        slabs = slices_between(self.domain.edges[0])
        shadows = []
        for number, (slices, band) in enumerate(zip(slabs, self.bands, strict=True)):
            if band is None:
                continue
            for part, (start, stop) in enumerate(pairwise(self.range.edges[0])):
                views = slice(max(start, band.views.start), min(stop, band.views.stop))
                if views.stop <= views.start:
                    continue
                home = number * self.parts + part
                slab = region_of(x, (slices, slice(0, ny), slice(0, nx)), home)
                corner = (slices.start, 0, 0)
                block = lazy(
                    with_system_axis,
                    slab,
                    self._kernels.project,
                    corner,
                    self.rays.frames[views],
                    self.rays.beam,
                    range(band.rows.start, band.rows.stop),
                    columns,
                    home=home,
                    name="project",
                )
                shadows.append(((views, band.rows, slice(0, columns)), block))
        return add_overlaps(self.range, shadows)

    def back(self, y: Vector, source_to_axis: float | None = None) -> Vector:
        """With `source_to_axis` this is FDK's weighted back-projection in place of the transpose."""
        kernel = self._kernels.backproject
        beam = self.rays.beam
        if source_to_axis:
            kernel = fdk.backproject
            beam = (*beam, source_to_axis)

        columns = self.range.shape[2]
        blocks = list(Vector.full(self.domain, 0).blocks)
        for home, region in enumerate(self.domain.regions):
            band = self.bands[home // self.parts]
            nz, ny, nx = extent(region)
            if band is None or 0 in (nz, ny, nx):
                continue
            projections = region_of(y, (band.views, band.rows, slice(0, columns)), home)
            corner = tuple(axis.start for axis in region)
            blocks[home] = lazy(
                with_system_axis,
                projections,
                kernel,
                corner,
                self.rays.frames[band.views],
                beam,
                band.rows.start,
                (ny, nx, nz),  # as a block lies, with z for its lanes
                home=home,
                name="backproject",
            )
        return Vector(self.domain, blocks)

    def block_pattern(self) -> np.ndarray:
        pattern = np.zeros((len(self.range.homes), len(self.domain.homes)))
        for i, (views, rows, _) in enumerate(self.range.regions):
            for j in self.domain.homes:
                band = self.bands[j // self.parts]
                if band and _overlap(band.views, views) and _overlap(band.rows, rows):
                    pattern[i, j] = 1
        return pattern

    def _slab_sizes(self) -> list[int]:
        nz, ny, nx = self.grid.shape
        slice_bytes = VALUE_BYTES * ny * nx * (self.systems or 1)
        fitting = [size for size in SLAB_SIZES if size * slice_bytes <= LARGEST_SLAB_BYTES]
        if not fitting:
            fitting = [min(SLAB_SIZES)]
        return sorted({min(nz, size) for size in fitting}, reverse=True)

    @property
    def _band_bytes(self) -> list[int]:
        row_bytes = VALUE_BYTES * self.range.shape[2] * (self.systems or 1)
        return [row_bytes * prod(extent(band)) if band else 0 for band in self.bands]

    @property
    def task_bytes(self) -> int:
        return (2 * self.parts + 1) * self.domain.block_nbytes + 3 * max(self._band_bytes)

    @property
    def transient_bytes(self) -> int:
        return sum(self._band_bytes)

    @property
    def product_seconds(self) -> float:
        views = self.range.shape[0]
        return SECONDS_A_SAMPLE[self._kernels] * views * self.domain.size * (self.systems or 1)


def _overlap(one: slice, other: slice) -> bool:
    return one.start < other.stop and other.start < one.stop


def with_system_axis(
    block: np.ndarray, kernel: Callable[[np.ndarray, *Arguments], np.ndarray], *arguments: *Arguments
) -> np.ndarray:
    """The kernels always take a fourth axis for the systems, and a block may lack it."""
    if block.ndim == 4:
        return kernel(block, *arguments)
    return kernel(block[..., None], *arguments)[..., 0]
