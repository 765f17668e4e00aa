"""One slice's stored matrix, applied to every slice of a stack. The slices of a slab are its SIMD lanes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil
from typing import Any, Self

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.space import edges_by_size
from dtomo.blocks.vector import add
from dtomo.operators.linear_operator import Operator, Restriction
from dtomo.operators.matrix import Matrix, multiply, multiply_transposed, sweep_blocks
from dtomo.operators.projector import take_views
from dtomo.operators.sweeps import Sweep


@dataclass(frozen=True, eq=False, repr=False)
class SliceStack(Operator):
    """`matrix` has one row for each (view, column) and one column for each (y, x), and knows both shapes."""

    matrix: Matrix
    slices: int
    block_slices: int | None = None
    slab: int = 64
    systems: int | None = None

    @cached_property
    def domain(self) -> Space:
        ny, nx = self.matrix.image_shape[-2:]
        edges = edges_by_size(self.slices, self.slab), (0, ny), (0, nx)
        return Space((self.slices, ny, nx), edges, "float32", 0, self.systems)

    @cached_property
    def range(self) -> Space:
        columns = self.matrix.rays_per_view or 1
        views = self.matrix.shape[0] // columns
        edges = (0, views), edges_by_size(self.slices, self.slab), (0, columns)
        return Space((views, self.slices, columns), edges, "float32", 1, self.systems)

    def forward(self, x: Vector) -> Vector:
        return self._product(x, self.range, transposed=False)

    def back(self, y: Vector) -> Vector:
        return self._product(y, self.domain, transposed=True)

    def _product(self, vector: Vector, space: Space, *, transposed: bool) -> Vector:
        matrix, blocks = self.matrix, []
        cuts = matrix.domain.regions, matrix.range.regions
        inputs, outputs = cuts[::-1] if transposed else cuts
        for home, (block, region) in enumerate(zip(vector.blocks, space.regions, strict=True)):
            totals: dict[int, Any] = defaultdict(int)
            for tile in matrix.tiles:
                given, target = (tile.row, tile.column) if transposed else (tile.column, tile.row)
                operands = tile.content(home), lazy(_lanes, block, inputs[given]), matrix.selections[tile.row]
                part = lazy(multiply_transposed if transposed else multiply, *operands, home=home, name="multiply")
                totals[target] = lazy(add, part, totals[target], home=home)
            places = [outputs[target] for target in totals]
            blocks.append(lazy(_placed, space.block_shape(region), places, *totals.values(), home=home))
        return Vector(space, blocks)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems)

    def entrywise(self, power: int) -> Self:
        return replace(self, matrix=self.matrix.entrywise(power))

    def thin(self) -> Operator:
        return replace(self, slices=1, systems=self.systems and 1)

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        subset = replace(self, matrix=replace(self.matrix, chosen=(index, count)))
        ranks = np.arange(self.views) if self.view_ranks is None else self.view_ranks
        return subset, partial(take_views, space=subset.range, chosen=np.flatnonzero(ranks % count == index))

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        matrix, blocks = self.matrix, []
        for number, (block, data, region) in enumerate(zip(x.blocks, b.blocks, self.domain.regions, strict=True)):
            home = sweep.home(number)
            rows = [matrix.whole_row(row, home) for row in matrix.range.homes]
            work = *sweep.limits(region, home), replace(sweep, bounds=None), matrix.selections
            blocks.append(lazy(sweep_blocks, block, data, *work, *rows, home=home, name="sweep"))
        return Vector(self.domain, blocks)

    @property
    def views(self) -> int:
        return self.matrix.views

    @property
    def view_ranks(self) -> np.ndarray | None:
        return self.matrix.view_ranks

    def cuts(self, threads: int) -> Iterator[Self]:
        widest = max(16, ceil(self.slices / threads))
        for slab in [self.block_slices] if self.block_slices else [s for s in (64, 32, 16, 4, 1) if s <= widest]:
            yield replace(self, slab=slab)

    @property
    def cut(self) -> dict[str, int]:
        return {"slab": self.slab}

    def resident(self, evaluate: Callable[[Any], Any]) -> Self:
        return replace(self, matrix=self.matrix.resident(evaluate))

    @property
    def resident_bytes(self) -> int:
        """Every worker needs every block, and there are no more workers at work than slabs."""
        return self.matrix.resident_bytes * min(len(self.domain.homes), 8)

    @property
    def task_bytes(self) -> int:
        return self.matrix.task_bytes + 2 * super().task_bytes

    @property
    def product_seconds(self) -> float:
        return self.matrix.for_systems(self.slab).product_seconds * len(self.domain.homes)

    def __repr__(self) -> str:
        return f"<{self.slices} slices, each under the {repr(self.matrix).strip('<>')}>"


def _lanes(block: np.ndarray, rows: tuple[slice, ...]) -> np.ndarray:
    return block.reshape(block.shape[0] * block.shape[1], -1)[rows]


def _placed(shape: tuple[int, ...], places: list[Any], *parts: np.ndarray) -> np.ndarray:
    if len(parts) == 1 and parts[0].size == np.prod(shape):
        return parts[0].reshape(shape)
    whole = np.zeros(shape, np.float32)
    for place, part in zip(places, parts, strict=True):
        _lanes(whole, place)[...] = part
    return whole
