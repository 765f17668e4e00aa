"""Cone beam and per-view geometry. A slab is seen only by a band of detector rows, so A is banded over slabs.

Neighbouring bands overlap, and A·x adds the overlaps, so the slabs bear on the rounding. Unless the scan is large,
or memory forces thinner ones, they follow from the shapes alone and not from the number of workers.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise, product
from math import ceil, prod
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Vector
from dtomo.blocks.nodes import Block, lazy
from dtomo.blocks.regions import add_overlaps, region_of
from dtomo.blocks.space import extent, slices_between
from dtomo.blocks.vector import Arguments, entrywise
from dtomo.geometry import ConeBeam
from dtomo.kernels import cone, fdk, rays
from dtomo.kernels.coordinates import Beam
from dtomo.operators.projector import Projector
from dtomo.operators.ray_sets import RaySet

SLAB_SIZES = 256, 128, 64, 32, 16, 8  # the fastest first
THINNEST_SLAB = min(SLAB_SIZES)
LARGEST_SLAB_BYTES = 1 << 29
VALUE_BYTES = 4  # float32
LEAST_SLICES_FOR_LANES = 4
WORTH_A_TEAM_SECONDS = 60  # of a product on one core
ROUNDING_ROWS = 1e-6  # widens a band, so that rounding cannot cost it a row
MOST_VIEWS_OF_A_STRETCH = 0.5  # of all views. Slabs that are seen by more are told apart by their rows.
SECONDS_A_SAMPLE = {cone: 4e-10, rays: 2.5e-9}  # a sample is one voxel in one view


class Band(NamedTuple):
    """The views and the detector rows that see a slab."""

    views: slice
    rows: slice


@dataclass(frozen=True, eq=False, repr=False)
class BandedProjector(Projector):
    """With several `view_parts` a task goes through the views in as many pieces, and holds only one at a time.

    The slabs of a helix differ in their views and not in their rows, so its projections are cut into `stretches`.
    """

    view_parts: int = field(default=1, metadata={"described": False})
    stretches: int = field(default=1, metadata={"described": False})

    @property
    def _view_pieces(self) -> int:
        return self.stretches * self.parts * self.view_parts

    def cuts(self, threads: int) -> Iterator[Self]:
        return (cut._in_stretches() for cut in super().cuts(threads))

    def worker_cuts(self, workers: int, threads: int) -> Iterator[Self]:
        return (cut._in_stretches() for cut in super().worker_cuts(workers, threads))

    def _in_stretches(self) -> Self:
        slabs = len(self.domain.edges[0]) - 1
        if self.geometry.circular or self._share_of_the_views > MOST_VIEWS_OF_A_STRETCH:
            return replace(self, stretches=1)
        return replace(self, stretches=min(slabs, max(1, self.views // self.parts)))

    @property
    def _share_of_the_views(self) -> float:
        """That see a slab, on average."""
        if self.geometry.circular:
            return 1.0
        seeing = [band.views.stop - band.views.start for band in self.bands if band]
        return float(np.mean(seeing)) / len(self.rays.frames) if seeing else 1.0

    @cached_property
    def rays(self) -> RaySet:
        return self._ray_set(self.geometry, self.grid)

    @cached_property
    def _kernels(self) -> ModuleType:
        """The cone's kernels have their lanes along z, so they need some slices to pay."""
        geometry = self.geometry
        if not geometry.is_cone or self.grid.shape[0] < LEAST_SLICES_FOR_LANES:
            return rays
        if isinstance(geometry, ConeBeam):
            return cone
        all_frames = self.grid.frames(geometry.vectors(), geometry.detector_shape, cone=True)  # also for a subset
        return cone if cone.serves(all_frames, geometry.detector_shape, self.grid.shape) else rays

    @property
    def _band_rows(self) -> int:
        """The detector is cut into as many pieces as the volume."""
        slabs = ceil(self.grid.shape[0] / self.slab) if self.stretches == 1 else 1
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

    @cached_property
    def _detector_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each view, the detector's normal, and the vector whose product with a way on it counts the rows."""
        _, _, column_step, row_step = self.rays.frames.swapaxes(0, 1)
        normal = np.cross(column_step, row_step)
        return normal, np.cross(normal, column_step) / _dot(normal, normal)

    def _shadow_rows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row that each point falls in, as (view, point), and for each view whether all points cast a shadow."""
        origin, first_pixel, _, _ = self.rays.frames.swapaxes(0, 1)  # the source, or the rays' direction
        normal, to_rows = self._detector_axes

        def along(axis: np.ndarray, start: np.ndarray) -> np.ndarray:
            """How far each point lies from `start` along `axis`, of which each view has its own."""
            return axis @ points.T - _dot(axis, start)

        with np.errstate(divide="ignore", invalid="ignore"):  # a ray may run parallel to the detector
            if self.geometry.is_cone:
                distance = _dot(normal, first_pixel - origin) / along(normal, origin)
                row = _dot(to_rows, origin - first_pixel) + distance * along(to_rows, origin)
            else:
                distance = -along(normal, first_pixel) / _dot(normal, origin)
                row = along(to_rows, first_pixel) + distance * _dot(to_rows, origin)
        casts_shadow = np.isfinite(row)
        if self.geometry.is_cone:
            casts_shadow &= distance > 0  # a point behind the source casts none
        return row, casts_shadow.all(axis=1)

    def forward(self, x: Vector) -> Vector:
        return add_overlaps(self.range, self._shadows(x))

    def _shadows(self, x: Vector) -> Iterator[tuple[Region, Block]]:
        """The shadow of each slab in each piece of the views, one at a time, so that a task hands each on."""
        _, ny, nx = self.grid.shape
        columns = self.range.shape[2]
        slabs = slices_between(self.domain.edges[0])
        for number, (slices, band) in enumerate(zip(slabs, self.bands, strict=True)):
            if band is None:
                continue
            for piece, views in self._pieces_in(band):
                home = number * self.parts + piece // self.view_parts % self.parts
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
                yield (views, band.rows, slice(0, columns)), block

    def _pieces_in(self, band: Band) -> Iterator[tuple[int, slice]]:
        """The pieces of the views that meet a band, by their numbers."""
        for piece, (start, stop) in enumerate(pairwise(self.range.edges[0])):
            views = slice(max(start, band.views.start), min(stop, band.views.stop))
            if views.start < views.stop:
                yield piece, views

    def back(self, y: Vector) -> Vector:
        return self._backprojected(y, self._kernels.backproject, self.rays.beam)

    def fdk_back(self, y: Vector, source_to_axis: float, spans: np.ndarray | None) -> Vector:
        """FDK's weighted back-projection. With `spans`, it fills only that part of each row of the image."""
        return self._backprojected(y, partial(fdk.backproject, spans=spans), (*self.rays.beam, source_to_axis))

    def _backprojected(self, y: Vector, kernel: Callable[..., np.ndarray], beam: Beam) -> Vector:
        columns = self.range.shape[2]
        blocks = list(Vector.full(self.domain, 0).blocks)
        for home, region in enumerate(self.domain.regions):
            band = self.bands[home // self.parts]
            nz, ny, nx = extent(region)
            if band is None or 0 in (nz, ny, nx):
                continue
            corner = tuple(axis.start for axis in region)
            total: Block | None = None
            for views in self._views_at_once(band):
                part = lazy(
                    with_system_axis,
                    region_of(y, (views, band.rows, slice(0, columns)), home),
                    kernel,
                    corner,
                    self.rays.frames[views],
                    beam,
                    band.rows.start,
                    (ny, nx, nz),  # as a block lies, with z for its lanes
                    home=home,
                    name="backproject",
                )
                total = part if total is None else lazy(entrywise, total, np.add, part, home=home)
            assert total is not None
            blocks[home] = total
        return Vector(self.domain, blocks)

    def _views_at_once(self, band: Band) -> list[slice]:
        if self.view_parts == 1:
            return [band.views]
        return [views for _, views in self._pieces_in(band)]

    def slices_seen_in(self, band: Band) -> slice | None:
        """The slices that these views and rows may pass through."""
        thin = replace(self, slab=THINNEST_SLAB)
        seen = [
            slices
            for slices, own in zip(slices_between(thin.domain.edges[0]), thin.bands, strict=True)
            if own and _overlap(own.views, band.views) and _overlap(own.rows, band.rows)
        ]
        return slice(seen[0].start, seen[-1].stop) if seen else None

    def slab_and_band(self, slices: slice) -> tuple[Self, slice] | None:
        """For a circular cone: the projector of a slab by itself, and the detector rows that see it, if any do."""
        assert isinstance(self.geometry, ConeBeam)
        band = self._band_of(slices.start, slices.stop)
        if band is None:
            return None
        return self.between(slices, band.rows), band.rows

    def between(self, slices: slice, rows: slice) -> Self:
        """For a circular cone: the projector from some slices to some detector rows."""
        assert isinstance(self.geometry, ConeBeam)
        _, ny, nx = self.grid.shape
        geometry = self.geometry.windowed(range(rows.start, rows.stop), range(self.range.shape[2]), (1, 1))
        grid = self.grid.part((slices, slice(0, ny), slice(0, nx)))
        return replace(self, geometry=geometry, grid=grid, slab=grid.shape[0], parts=1)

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
            fitting = [THINNEST_SLAB]
        return sorted({min(nz, size) for size in fitting}, reverse=True)

    def team_cuts(self, workers: int) -> Iterator[Self]:
        """Whole slabs, of which each worker gets as many as the others."""
        if self._kernels is not cone:
            return
        if self.block_slices:
            yield replace(self, slab=self.block_slices, parts=1)._in_stretches()
            return
        for slab in self._even_slabs(workers, SLAB_SIZES):
            yield replace(self, slab=slab, parts=1)._in_stretches()

    @property
    def wants_a_team(self) -> bool:
        """Threads that share a slab as parts must each gather all of it."""
        return self.product_seconds > WORTH_A_TEAM_SECONDS

    def streaming_cuts(self) -> Iterator[Self]:
        """Ever fewer views at once, until a piece of a band is small beside a slab."""
        finer = self
        yield finer
        while 2 * finer._view_pieces <= self.views and 4 * finer.piece_bytes > finer.domain.block_nbytes:
            finer = replace(finer, view_parts=2 * finer.view_parts)
            vars(finer).update(rays=self.rays, bands=self.bands)  # which are the same, and slow to find
            yield finer

    @property
    def cut(self) -> dict[str, int]:
        own = {"view_parts": self.view_parts, "stretches": self.stretches}
        return super().cut | {name: count for name, count in own.items() if count > 1}

    def with_cut(self, cut: Mapping[str, int | None]) -> Self:
        return super().with_cut({"stretches": 1, **cut})

    @property
    def piece_bytes(self) -> int:
        """The most of a band that a task holds at once."""
        pieces = 1 if self.view_parts == 1 else self.parts * self.view_parts
        return max(self._band_bytes) // pieces

    @cached_property
    def _band_bytes(self) -> list[int]:
        row_bytes = VALUE_BYTES * self.range.shape[2] * (self.systems or 1)
        return [row_bytes * prod(extent(band)) if band else 0 for band in self.bands]

    @property
    def task_bytes(self) -> int:
        return (2 * self.parts + 1) * self.domain.block_nbytes + 3 * self.piece_bytes

    @property
    def transient_bytes(self) -> int:
        return sum(self._band_bytes)

    @property
    def product_seconds(self) -> float:
        views = self.range.shape[0] * self._share_of_the_views
        return SECONDS_A_SAMPLE[self._kernels] * views * self.domain.size * (self.systems or 1)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """View by view, as a column."""
    return np.einsum("vi,vi->v", left, right)[:, None]


def _overlap(one: slice, other: slice) -> bool:
    return one.start < other.stop and other.start < one.stop


def with_system_axis(
    block: np.ndarray, kernel: Callable[[np.ndarray, *Arguments], np.ndarray], *arguments: *Arguments
) -> np.ndarray:
    """The kernels always take a fourth axis for the systems, and a block may lack it."""
    if block.ndim == 4:
        return kernel(block, *arguments)
    return kernel(block[..., None], *arguments)[..., 0]
