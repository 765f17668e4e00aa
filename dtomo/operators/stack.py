"""One slice's stored matrix, applied to every slice of a stack. The slices of a slab are its SIMD lanes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, prod
from typing import Self

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Evaluate, Space, Vector
from dtomo.blocks.nodes import Block, lazy
from dtomo.blocks.space import edges_by_size
from dtomo.blocks.vector import add
from dtomo.operators.linear_operator import Operator, Restriction, at_most_one
from dtomo.operators.matrix import Matrix
from dtomo.operators.projector import take_views
from dtomo.operators.sweeps import Sweep
from dtomo.operators.tile_tasks import multiply, multiply_transposed, sweep_blocks

SLAB_SIZES = 64, 32, 16, 4, 1  # the fastest first
THINNEST_SLAB_FOR_THREADS = 16  # only a lack of memory makes slabs thinner
MOST_COUNTED_WORKERS = 8


@dataclass(frozen=True, eq=False, repr=False)
class SliceStack(Operator):
    """`matrix` has one row for each (view, column) and one column for each (y, x), and knows both shapes."""

    matrix: Matrix
    slices: int
    block_slices: int | None = None  # as the user fixed it
    slab: int = 64  # the slices in a block
    systems: int | None = None

    @cached_property
    def domain(self) -> Space:
        ny, nx = self.matrix.image_shape[-2:]
        edges = edges_by_size(self.slices, self.slab), (0, ny), (0, nx)
        return Space((self.slices, ny, nx), edges, "float32", lane_axis=0, systems=self.systems)

    @cached_property
    def range(self) -> Space:
        columns = self.matrix.rays_per_view or 1
        views = self.matrix.shape[0] // columns
        edges = (0, views), edges_by_size(self.slices, self.slab), (0, columns)
        return Space((views, self.slices, columns), edges, "float32", lane_axis=1, systems=self.systems)

    def forward(self, x: Vector) -> Vector:
        return self._product(x, self.range, transposed=False)

    def back(self, y: Vector) -> Vector:
        return self._product(y, self.domain, transposed=True)

    def _product(self, vector: Vector, space: Space, *, transposed: bool) -> Vector:
        """Each slab goes through all of the matrix's tiles, at its own home."""
        matrix = self.matrix
        product = multiply_transposed if transposed else multiply
        input_regions = matrix.range.regions if transposed else matrix.domain.regions
        output_regions = matrix.domain.regions if transposed else matrix.range.regions
        blocks = []
        for home, (slab, region) in enumerate(zip(vector.blocks, space.regions, strict=True)):
            totals: dict[int, Block] = {}
            for tile in matrix.tiles:
                source = tile.row if transposed else tile.column
                target = tile.column if transposed else tile.row
                content = tile.content(home)
                values = lazy(_lanes, slab, input_regions[source])
                term = lazy(product, content, values, matrix.selections[tile.row], home=home, name="multiply")
                totals[target] = lazy(add, term, totals.get(target, 0), home=home)
            targets = [output_regions[target] for target in totals]
            blocks.append(lazy(_assembled, space.block_shape(region), targets, *totals.values(), home=home))
        return Vector(space, blocks)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems)

    def entrywise(self, power: int) -> Self:
        return replace(self, matrix=self.matrix.entrywise(power))

    def thin(self) -> Operator:
        return replace(self, slices=1, systems=at_most_one(self.systems))

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        subset = replace(self, matrix=replace(self.matrix, chosen=(index, count)))
        ranks = np.arange(self.views) if self.view_ranks is None else self.view_ranks
        views = np.flatnonzero(ranks % count == index)
        return subset, partial(take_views, space=subset.range, views=views)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """Slabs are independent, so each is swept by a task of its own."""
        matrix = self.matrix
        settings = sweep.without_bounds()
        blocks = []
        for number, (slab, data, region) in enumerate(zip(x.blocks, b.blocks, self.domain.regions, strict=True)):
            home = sweep.home(number)
            rows = [matrix.joined_row(row, home) for row in matrix.range.homes]
            low, high = sweep.bounds_in(region, home)
            blocks.append(
                lazy(sweep_blocks, slab, data, low, high, settings, matrix.selections, *rows, home=home, name="sweep")
            )
        return Vector(self.domain, blocks)

    @property
    def views(self) -> int:
        return self.matrix.views

    @property
    def view_ranks(self) -> np.ndarray | None:
        return self.matrix.view_ranks

    def cuts(self, threads: int) -> Iterator[Self]:
        if self.block_slices:
            yield replace(self, slab=self.block_slices)
            return
        thickest = max(THINNEST_SLAB_FOR_THREADS, ceil(self.slices / threads))
        for slab in SLAB_SIZES:
            if slab <= thickest:
                yield replace(self, slab=slab)

    @property
    def cut(self) -> dict[str, int]:
        return {"slab": self.slab}

    def resident(self, evaluate: Evaluate) -> Self:
        return replace(self, matrix=self.matrix.resident(evaluate))

    @property
    def resident_bytes(self) -> int:
        """Every worker needs every block, and there are no more workers at work than slabs."""
        return self.matrix.resident_bytes * min(len(self.domain.homes), MOST_COUNTED_WORKERS)

    @property
    def task_bytes(self) -> int:
        return self.matrix.task_bytes + 2 * super().task_bytes

    @property
    def product_seconds(self) -> float:
        seconds_a_slab = self.matrix.for_systems(self.slab).product_seconds
        return seconds_a_slab * len(self.domain.homes)

    def __repr__(self) -> str:
        return f"<{self.slices} slices, each under the {repr(self.matrix).strip('<>')}>"


def _lanes(block: np.ndarray, region: Region) -> np.ndarray:
    """A view of the pixels or rays in `region`, with a column for each slice and system."""
    return block.reshape(block.shape[0] * block.shape[1], -1)[region]


def _assembled(shape: tuple[int, ...], targets: list[Region], *parts: np.ndarray) -> np.ndarray:
    if len(parts) == 1 and parts[0].size == prod(shape):
        return parts[0].reshape(shape)
    block = np.zeros(shape, np.float32)
    for target, part in zip(targets, parts, strict=True):
        _lanes(block, target)[...] = part
    return block
