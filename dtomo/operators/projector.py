"""What all projectors share: a volume cut into slabs, projections cut into bands of rows, and rows made on demand."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from math import ceil
from operator import getitem
from typing import Any, Self

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import add_overlaps, array_in, region_of
from dtomo.blocks.space import Region, edges_by_count, edges_by_size
from dtomo.geometry import Geometry, Grid
from dtomo.kernels import rays
from dtomo.kernels.sparse import Rows
from dtomo.operators.linear_operator import Operator, Restriction
from dtomo.operators.sweeps import Sweep, swept

TILE = 32  # the kernels' tiles, which a cut through the image should follow
SHORTEST_TASK_SECONDS = 0.01
ENTRIES_A_ROW_BLOCK = 1 << 23


@dataclass(frozen=True)
class RaySet:
    """Rays through a grid, which builds any of their matrix rows."""

    frames: np.ndarray
    beam: tuple[float, ...]
    detector_shape: tuple[int, ...]
    shape: tuple[int, ...]

    def rows(self, numbers: np.ndarray) -> Rows:
        return rays.matrix_rows(numbers, self.frames, self.beam, self.detector_shape, self.shape)

    def between(self, start: int, stop: int) -> Rows:
        return self.rows(np.arange(start, stop))

    def __call__(self, numbers: np.ndarray) -> tuple[Rows, np.ndarray]:
        return self.rows(numbers), np.arange(len(numbers))


@dataclass(frozen=True, eq=False, repr=False)
class Projector(Operator):
    """Joseph's model. Each slab is cut into `parts`: the projections by views, and the volume by image rows.

    Neither product then needs a sum across parts, so their number never changes a result.
    """

    geometry: Geometry
    grid: Grid
    block_slices: int | None = None  # as the user fixed it
    slab: int = 64
    parts: int = 1
    systems: int | None = None
    power: int = 1
    chosen: np.ndarray | None = None  # the views of a subset

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.grid.shape

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        return self.grid.voxel

    @cached_property
    def domain(self) -> Space:
        nz, ny, nx = self.grid.shape
        edges = edges_by_size(nz, self.slab), edges_by_count(ny, self.parts, TILE), (0, nx)
        return Space(self.grid.shape, edges, "float32", 0, self.systems)

    @cached_property
    def range(self) -> Space:
        views, rows, columns = self.geometry.shape
        edges = edges_by_count(views, self.parts), edges_by_size(rows, self._band), (0, columns)
        whole = Space(self.geometry.shape, edges, "float32", 1, self.systems)
        return whole if self.chosen is None else whole.cut_at(0, np.searchsorted(self.chosen, edges[0]))

    @property
    def _band(self) -> int:
        """Rows in a block of the projections."""
        return self.slab

    def _of_chosen(self, per_view: np.ndarray) -> np.ndarray:
        return per_view if self.chosen is None else per_view[self.chosen]

    def _rays(self, geometry: Geometry, grid: Grid) -> RaySet:
        frames = grid.frames(self._of_chosen(geometry.vectors()), geometry.detector_shape, cone=geometry.is_cone)
        beam = (float(geometry.is_cone), float(hasattr(geometry, "angles_deg")), float(self.power), *grid.voxel)
        return RaySet(frames, beam, geometry.detector_shape, grid.shape)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return self if systems == self.systems else replace(self, systems=systems)

    def entrywise(self, power: int) -> Self:
        return replace(self, power=power * self.power)

    @property
    def views(self) -> int:
        return self.geometry.views

    @property
    def view_ranks(self) -> np.ndarray:
        return self.geometry.view_ranks

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        chosen = np.flatnonzero(self.view_ranks % count == index)
        subset = replace(self, chosen=chosen)
        return subset, partial(take_views, space=subset.range, chosen=chosen)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """All rays may meet all slabs, so one task holds the whole volume."""
        whole, home = _everything(self.domain), sweep.home(0)
        values = region_of(x, whole, home), array_in(b, _everything(self.range), home), *sweep.limits(whole, home)
        source = self._rays(self.geometry, self.grid)
        block = lazy(_sweep_volume, *values, self.domain, source, replace(sweep, bounds=None), home=home, name="sweep")
        return add_overlaps(self.domain, [(whole, block)])

    def row_blocks(self) -> list[tuple[int, Callable[[], Rows]]]:
        source = self._rays(self.geometry, self.grid)
        edges = edges_by_size(self.shape[0], max(1, ENTRIES_A_ROW_BLOCK // (4 * max(self.grid.shape))))
        return [(stop - start, partial(source.between, start, stop)) for start, stop in pairwise(edges)]

    @abstractmethod
    def _slab_sizes(self) -> list[int]: ...

    def cuts(self, threads: int) -> Iterator[Self]:
        nz, ny, _ = self.grid.shape
        for slab in [self.block_slices] if self.block_slices else self._slab_sizes():
            whole, slabs = replace(self, slab=slab, parts=1), ceil(nz / slab)
            most = min(self.views, ceil(ny / TILE), whole.product_seconds / slabs / SHORTEST_TASK_SECONDS)
            choices = range(1, max(1, int(most)) + 1)
            # The fewest parts that leave hardly any thread idle in the last round of tasks.
            busy = (p for p in choices if slabs * p / (ceil(slabs * p / threads) * threads) >= 0.85)
            yield replace(whole, parts=next(busy, choices[-1]))

    @property
    def cut(self) -> dict[str, int]:
        return {"slab": self.slab, "parts": self.parts}

    def __repr__(self) -> str:
        return f"<projector of a {'×'.join(map(str, self.grid.shape))} volume in {self.geometry!r}>"


def _everything(space: Space) -> Region:
    return tuple(slice(0, length) for length in space.shape)


def take_views(y: Vector, space: Space, chosen: np.ndarray) -> Vector:
    """The `chosen` views of `y`, which fill `space`."""
    places = zip(y.blocks, y.space.regions, space.regions, strict=True)
    return Vector(space, [lazy(getitem, block, chosen[new[0]] - old[0].start) for block, old, new in places])


def _sweep_volume(x: Any, b: Any, low: Any, high: Any, space: Space, source: RaySet, sweep: Sweep) -> np.ndarray:
    x, low, high = (space.from_block(v).reshape(space.size, -1) if np.ndim(v) else v for v in (x, low, high))
    b = b.reshape(-1, x.shape[1])
    result = swept(x, b, low, high, source, sweep.order(source, len(b), 0), sweep.relaxation)
    return space.to_block(result.reshape(space.array_shape))
