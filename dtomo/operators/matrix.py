"""An explicit sparse matrix. Each block is read by one worker and stays there, and its tasks come to it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.random import generator
from dtomo.blocks.regions import add_overlaps, region_of, reshape, reshaped_space
from dtomo.blocks.vector import add
from dtomo.kernels.sparse import Rows, stack_rows
from dtomo.operators.linear_operator import Operator, Restriction
from dtomo.operators.sweeps import Sweep, swept
from dtomo.operators.tiles import ENTRY_BYTES, Tile, join_columns

FAN_IN = 4  # partial sums that one task adds
MOST_ENTRIES_IN_ONE_TASK = 1 << 24
SECONDS_AN_ENTRY = 1.5e-9, 2e-10  # and for each lane


@dataclass(frozen=True)
class Selection:
    """How a run sees the rows start…stop − 1: perhaps only some of them, and perhaps raised to a power."""

    start: int
    stop: int
    power: int | None
    subset: tuple[int, int] | None
    rays_per_view: int
    ranks: np.ndarray | None

    def rows(self) -> np.ndarray | None:
        if self.subset is None:
            return None
        views = np.arange(self.start, self.stop) // self.rays_per_view
        return np.flatnonzero((views if self.ranks is None else self.ranks[views]) % self.subset[1] == self.subset[0])


@dataclass(frozen=True, eq=False, repr=False)
class Matrix(Operator):
    row_edges: tuple[int, ...]
    column_edges: tuple[int, ...]
    tiles: tuple[Tile, ...]
    entry_dtype: str
    rays_per_view: int | None = None
    given_image_shape: tuple[int, ...] | None = None
    ranks: np.ndarray | None = None
    location: str | None = None  # of its store
    vector_dtype: str | None = None
    systems: int | None = None
    power: int | None = None
    chosen: tuple[int, int] | None = None  # a subset's index, and the number of subsets

    def _space(self, edges: tuple[int, ...]) -> Space:
        return Space((edges[-1],), (edges,), self.vector_dtype or self.entry_dtype, None, self.systems)

    @cached_property
    def domain(self) -> Space:
        return self._space(self.column_edges)

    @cached_property
    def range(self) -> Space:
        if self.chosen is None:
            return self._space(self.row_edges)
        return self._space((0, *np.cumsum([len(part.rows()) for part in self.selections]).tolist()))

    @cached_property
    def selections(self) -> list[Any]:
        meaning = self.power, self.chosen, self.rays_per_view or 1, self.ranks
        return [Selection(start, stop, *meaning) for start, stop in pairwise(self.row_edges)]

    @cached_property
    def _homes(self) -> list[int]:
        """A row block's first tile lives with that block of b. Its other tiles have homes of their own."""
        rows = [tile.row for tile in self.tiles]
        return [row if k == 0 or rows[k - 1] != row else len(self.row_edges) + k for k, row in enumerate(rows)]

    @cached_property
    def tiles_by_row(self) -> dict[int, list[Tile]]:
        rows = defaultdict(list)
        for tile in self.tiles:
            rows[tile.row].append(tile)
        return rows

    def forward(self, x: Vector) -> Vector:
        parts = defaultdict(list)
        for tile, home in zip(self.tiles, self._homes, strict=True):
            operands = tile.content(home), x.blocks[tile.column], self.selections[tile.row]
            parts[tile.row].append(lazy(multiply, *operands, home=home, name="multiply"))
        return _summed(self.range, parts)

    def back(self, y: Vector) -> Vector:
        parts = defaultdict(list)
        for tile, home in zip(self.tiles, self._homes, strict=True):
            operands = tile.content(home), y.blocks[tile.row], self.selections[tile.row]
            parts[tile.column].append(lazy(multiply_transposed, *operands, home=home, name="multiply_transposed"))
        return _summed(self.domain, parts)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems, vector_dtype=dtype or self.vector_dtype)

    def entrywise(self, power: int) -> Self:
        return replace(self, power=power * (1 if self.power is None else self.power))

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        subset = replace(self, chosen=(index, count))
        return subset, partial(_restrict, space=subset.range, selections=subset.selections)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """`x` visits the row blocks in turn. Random draws range over all rows if one task can hold them all."""
        order = list(range(len(self.row_edges) - 1))
        if sweep.direction == "backward":
            order.reverse()
        visits = [[row] for row in order]
        if sweep.direction == "random":
            fits = self.entries <= MOST_ENTRIES_IN_ONE_TASK
            visits = [order] if fits else [[row] for row in generator(*sweep.key).permutation(order).tolist()]
        whole = (slice(0, self.shape[1]),)
        current = region_of(x, whole, sweep.home(visits[0][0]))
        for visit in visits:
            home, edges = sweep.home(visit[0]), self.range.edges[0]
            data = region_of(b, (slice(edges[visit[0]], edges[visit[-1] + 1]),), home)
            work = replace(sweep, bounds=None), [self.selections[row] for row in visit]
            contents = [self.whole_row(row, home) for row in visit]
            current = lazy(
                sweep_blocks, current, data, *sweep.limits(whole, home), *work, *contents, home=home, name="sweep"
            )
        return add_overlaps(self.domain, [(whole, current)])

    def whole_row(self, row: int, home: int) -> Any:
        tiles = self.tiles_by_row.get(row, [])
        length, columns = self.row_edges[row + 1] - self.row_edges[row], [tile.column for tile in tiles]
        return lazy(join_columns, length, self.column_edges, columns, *(t.content(home) for t in tiles), home=home)

    def row_blocks(self) -> list[tuple[int, Callable[[], Rows]]]:
        blocks: list[tuple[int, Callable[[], Rows]]] = []
        for row, (start, stop) in enumerate(pairwise(self.row_edges)):
            blocks.append((stop - start, partial(_load_row, stop - start, self.column_edges, self.tiles_by_row[row])))
        return blocks

    @property
    def views(self) -> int:
        return self.row_edges[-1] // (self.rays_per_view or 1)

    @property
    def view_ranks(self) -> np.ndarray | None:
        return self.ranks

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.given_image_shape or self.domain.shape

    def as_sinogram(self, y: Vector) -> Vector | None:
        if not self.rays_per_view:
            return None
        return reshape(y, reshaped_space(y.space, (self.views, 1, self.rays_per_view), lane_axis=1))

    def block_pattern(self) -> np.ndarray:
        pattern = np.zeros((len(self.row_edges) - 1, len(self.column_edges) - 1))
        for tile in self.tiles:
            pattern[tile.row, tile.column] = tile.entries
        return pattern

    def resident(self, evaluate: Callable[[Any], Any]) -> Self:
        held = evaluate([tile.content(home) for tile, home in zip(self.tiles, self._homes, strict=True)])
        return replace(self, tiles=tuple(tile.holding(block) for tile, block in zip(self.tiles, held, strict=True)))

    @property
    def entries(self) -> int:
        return sum(tile.entries for tile in self.tiles)

    @property
    def resident_bytes(self) -> int:
        return self.entries * ENTRY_BYTES

    @property
    def task_bytes(self) -> int:
        largest = max((tile.entries for tile in self.tiles), default=0)
        return 2 * largest * ENTRY_BYTES + (FAN_IN + 1) * self.domain.block_nbytes + 2 * self.range.block_nbytes

    @property
    def product_seconds(self) -> float:
        return self.entries * (SECONDS_AN_ENTRY[0] + SECONDS_AN_ENTRY[1] * (self.systems or 0))

    def __repr__(self) -> str:
        return f"<{self.shape[0]}×{self.shape[1]} matrix of {self.entry_dtype} in {len(self.tiles)} blocks>"


def multiply(block: Rows, x: np.ndarray, selection: Selection) -> np.ndarray:
    return block.raised(selection.power).multiply(x, selection.rows())


def multiply_transposed(block: Rows, y: np.ndarray, selection: Selection) -> np.ndarray:
    return block.raised(selection.power).multiply_transposed(y, selection.rows())


def _summed(space: Space, parts: dict[int, list[Any]]) -> Vector:
    """Add each block's partial sums in a tree, whose shape follows from the cut alone."""
    blocks = [] if len(parts) == len(space.homes) else list(Vector.full(space, 0).blocks)
    totals = dict(enumerate(blocks))
    for home, level in parts.items():
        while len(level) > FAN_IN:
            level = [lazy(add, *level[first : first + FAN_IN], name="add") for first in range(0, len(level), FAN_IN)]
        totals[home] = lazy(add, *level, home=home)
    return Vector(space, [totals[home] for home in space.homes])


def _restrict(y: Vector, space: Space, selections: list[Selection]) -> Vector:
    return Vector(space, [lazy(_take, block, part) for block, part in zip(y.blocks, selections, strict=True)])


def _take(block: np.ndarray, selection: Selection) -> np.ndarray:
    return block[selection.rows()]


def _load_row(length: int, edges: tuple[int, ...], tiles: list[Tile]) -> Rows:
    return join_columns(length, edges, [tile.column for tile in tiles], *(tile.load() for tile in tiles))


def sweep_blocks(x: Any, b: Any, low: Any, high: Any, sweep: Sweep, selections: list[Selection], *blocks: Rows) -> Any:
    """Kaczmarz over consecutive row blocks, for `x` and `b` of any shape with the same lanes."""
    pairs = zip(blocks, selections, strict=True)
    rows = stack_rows([(r if s.subset is None else Rows.of(r.to_scipy()[s.rows()])).raised(s.power) for r, s in pairs])

    def source(numbers: np.ndarray) -> tuple[Rows, np.ndarray]:
        return rows, numbers

    flat, order = x.reshape(rows.columns, -1), sweep.order(source, len(rows), selections[0].start)
    return swept(flat, b.reshape(len(rows), flat.shape[1]), low, high, source, order, sweep.relaxation).reshape(x.shape)
