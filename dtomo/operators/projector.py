"""What all projectors share: a volume cut into slabs, projections cut into bands of rows, and rows made on demand."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from math import ceil
from typing import Self

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import add_overlaps, array_in, region_of
from dtomo.blocks.space import edges_by_count, edges_by_size
from dtomo.geometry import Geometry, Grid
from dtomo.operators.linear_operator import Operator, Restriction, RowBlock
from dtomo.operators.ray_sets import RaySet
from dtomo.operators.sweeps import Limit, Sweep, swept

TILE = 32  # the kernels' tiles, which a cut through the image should follow
SHORTEST_TASK_SECONDS = 0.01
LEAST_BUSY_SHARE = 0.85  # of the threads' time during a product
LEAST_SHARE_IN_WHOLE_SLABS = 0.75  # of the workers' time. Below it, to share slabs is worth the traffic.
EVEN_SLICES = 8  # a slab is a multiple of this, so that it fills vector registers and whole files
ENTRIES_A_ROW_BLOCK = 1 << 23
ENTRIES_A_STEP = 4  # a ray interpolates between this many voxels in each plane that it crosses


@dataclass(frozen=True, eq=False, repr=False)
class Projector(Operator):
    """Joseph's model. Each slab is cut into `parts`: the projections by views, and the volume by image rows.

    Neither product then needs a sum across parts, so their number never changes a result.
    """

    geometry: Geometry
    grid: Grid
    block_slices: int | None = None  # as the user fixed it
    slab: int = 64  # the slices in a block of the volume
    parts: int = 1
    systems: int | None = None
    power: int = 1  # that the entries are raised to
    chosen: np.ndarray | None = None  # the views of a subset, in rising order, or None for all views

    model = "joseph"

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """The number of voxels along (z, y, x)."""
        return self.grid.shape

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        """A voxel's size along (z, y, x), in the unit of the geometry."""
        return self.grid.voxel

    @cached_property
    def domain(self) -> Space:
        nz, ny, nx = self.grid.shape
        edges = edges_by_size(nz, self.slab), edges_by_count(ny, self.parts, TILE), (0, nx)
        return Space(self.grid.shape, edges, "float32", lane_axis=0, systems=self.systems)

    @cached_property
    def range(self) -> Space:
        views, rows, columns = self.geometry.shape
        view_edges = edges_by_count(views, self._view_pieces)
        edges = view_edges, edges_by_size(rows, self._band_rows), (0, columns)
        all_views = Space(self.geometry.shape, edges, "float32", lane_axis=1, systems=self.systems)
        if self.chosen is None:
            return all_views
        # A subset's views stay in the blocks that they came from, so that picking them moves no data.
        return all_views.cut_at(0, np.searchsorted(self.chosen, view_edges))

    @property
    def _view_pieces(self) -> int:
        return self.parts

    @property
    def _band_rows(self) -> int:
        """Rows in a block of the projections."""
        return self.slab

    def _in_subset(self, per_view: np.ndarray) -> np.ndarray:
        """Of an array with an entry for each view, the entries for this operator's views."""
        return per_view if self.chosen is None else per_view[self.chosen]

    def _ray_set(self, geometry: Geometry, grid: Grid) -> RaySet:
        vectors = self._in_subset(geometry.vectors())
        frames = grid.frames(vectors, geometry.detector_shape, cone=geometry.is_cone)
        is_circular = geometry.circular is not None
        beam = (float(geometry.is_cone), float(is_circular), float(self.power), *grid.voxel)
        return RaySet(frames, beam, geometry.detector_shape, grid.shape)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        if systems == self.systems:
            return self  # with all that it has cached
        return replace(self, systems=systems)

    def entrywise(self, power: int) -> "Projector":
        return replace(self, power=power * self.power)

    @property
    def views(self) -> int:
        return self.geometry.views

    @property
    def view_ranks(self) -> np.ndarray:
        return self.geometry.view_ranks

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        views = np.flatnonzero(self.view_ranks % count == index)
        subset = replace(self, chosen=views)
        return subset, partial(take_views, space=subset.range, views=views)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """All rays may meet all slabs, so one task holds the whole volume."""
        volume = _everything(self.domain)
        home = sweep.home(0)
        start = region_of(x, volume, home)
        data = array_in(b, _everything(self.range), home)
        low, high = sweep.bounds_in(volume, home)
        source = self._ray_set(self.geometry, self.grid)
        block = lazy(
            _sweep_volume, start, data, low, high, self.domain, source, sweep.without_bounds(), home=home, name="sweep"
        )
        return add_overlaps(self.domain, [(volume, block)])

    def row_blocks(self) -> list[RowBlock]:
        source = self._ray_set(self.geometry, self.grid)
        entries_a_ray = ENTRIES_A_STEP * max(self.grid.shape)
        edges = edges_by_size(self.shape[0], max(1, ENTRIES_A_ROW_BLOCK // entries_a_ray))
        return [RowBlock(stop - start, partial(source.between, start, stop)) for start, stop in pairwise(edges)]

    @abstractmethod
    def _slab_sizes(self) -> list[int]:
        """The thicknesses worth trying, the fastest first."""

    def cuts(self, threads: int) -> Iterator[Self]:
        sizes = [self.block_slices] if self.block_slices else self._slab_sizes()
        for slab in sizes:
            in_slabs = replace(self, slab=slab, parts=1)
            yield replace(in_slabs, parts=in_slabs._parts_for(threads))

    def worker_cuts(self, workers: int, threads: int) -> Iterator[Self]:
        if self.block_slices:
            return
        for slab in self._even_slabs(workers, self._slab_sizes()):
            in_slabs = replace(self, slab=slab, parts=1)
            yield replace(in_slabs, parts=in_slabs._parts_for(threads))

    def _even_slabs(self, workers: int, sizes: Sequence[int]) -> list[int]:
        """Thicknesses of up to about these `sizes`, with which each worker gets as many slabs as the others."""
        nz = self.grid.shape[0]
        even = set()
        for most in sizes:
            rounds = ceil(nz / workers / most)
            even.add(min(nz, EVEN_SLICES * ceil(nz / workers / rounds / EVEN_SLICES)))
        return sorted(even, reverse=True)

    def homes_together(self, workers: int) -> int:
        """The parts of a slab, unless whole slabs would leave workers idle."""
        nz = self.grid.shape[0]
        most_slices = self.slab * ceil(nz / self.slab / workers)
        return self.parts if nz / workers >= LEAST_SHARE_IN_WHOLE_SLABS * most_slices else 1

    def crossing_bytes(self, workers: int) -> int:
        """Every worker with a part of a slab needs all of the slab, and all of its projections."""
        sharers = min(workers, self.parts // self.homes_together(workers))
        overlaps = max(0, self.transient_bytes - self.range.nbytes)  # of a cone's bands, which go both ways
        return (sharers - 1) * (self.domain.nbytes + self.range.nbytes) + 2 * overlaps * (workers - 1) // workers

    def _parts_for(self, threads: int) -> int:
        """The fewest parts that leave hardly any thread idle in the last round of tasks."""
        nz, ny, _ = self.grid.shape
        slabs = ceil(nz / self.slab)
        # A part has at least one view, one tile of image rows, and enough work to be worth a task.
        most = min(self.views, ceil(ny / TILE), self.product_seconds / slabs / SHORTEST_TASK_SECONDS)
        most_parts = max(1, int(most))
        for parts in range(1, most_parts):
            if self._busy_share(parts, threads) >= LEAST_BUSY_SHARE:
                return parts
        return most_parts

    def _busy_share(self, parts: int, threads: int) -> float:
        """The share of a product's time in which the threads have work. A task's time goes by its slices."""
        nz = self.grid.shape[0]
        whole_slabs, last_slab = divmod(nz, self.slab)
        rounds = ceil(whole_slabs * parts / threads)
        time = rounds * self.slab
        if last_slab:  # whose short tasks first go to the threads that would wait
            waiting = rounds * threads - whole_slabs * parts
            left_over = max(0, parts - waiting * (self.slab // last_slab))
            time += ceil(left_over / threads) * last_slab
        return nz * parts / (time * threads)

    @property
    def cut(self) -> dict[str, int]:
        return {"slab": self.slab, "parts": self.parts}

    def __repr__(self) -> str:
        sides = "×".join(map(str, self.grid.shape))
        return f"<projector of a {sides} volume in {self.geometry!r}>"


def _everything(space: Space) -> Region:
    return tuple(slice(0, length) for length in space.shape)


def take_views(y: Vector, space: Space, views: np.ndarray) -> Vector:
    """Those `views` of `y`, which fill `space`."""
    blocks = []
    for block, old_region, new_region in zip(y.blocks, y.space.regions, space.regions, strict=True):
        first_view = old_region[0].start
        wanted = views[new_region[0]]
        blocks.append(lazy(_take, block, wanted - first_view))
    return Vector(space, blocks)


def _take(block: np.ndarray, views: np.ndarray) -> np.ndarray:
    return block[views]


def _sweep_volume(
    x: np.ndarray, b: np.ndarray, low: Limit, high: Limit, space: Space, source: RaySet, sweep: Sweep
) -> np.ndarray:
    def by_voxel(block: np.ndarray) -> np.ndarray:
        """A row for each voxel in C order, as the matrix numbers them, and a column for each system."""
        return space.from_block(block).reshape(space.size, -1)

    x = by_voxel(x)
    b = b.reshape(-1, x.shape[1])
    if isinstance(low, np.ndarray) and low.ndim:
        low = by_voxel(low)
    if isinstance(high, np.ndarray) and high.ndim:
        high = by_voxel(high)
    order = sweep.order(source, len(b), first_row=0)
    result = swept(x, b, low, high, source, order, sweep.relaxation)
    return space.to_block(result.reshape(space.array_shape))
