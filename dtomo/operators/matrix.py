"""An explicit sparse matrix. Each block is read by one worker and stays there, and its tasks come to it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import prod
from typing import Self

import numpy as np

from dtomo.array_types import ShapeLike
from dtomo.blocks import Evaluate, Space, Vector
from dtomo.blocks.nodes import Block, Node, lazy
from dtomo.blocks.random import generator
from dtomo.blocks.regions import add_overlaps, region_of, reshape, reshaped_space
from dtomo.blocks.space import Edges
from dtomo.blocks.vector import add
from dtomo.errors import DtomoError, shape_of, whole_number
from dtomo.geometry import ParallelBeam
from dtomo.kernels.sparse import Rows
from dtomo.operators.linear_operator import Operator, Restriction, RowBlock
from dtomo.operators.sweeps import Sweep
from dtomo.operators.tile_tasks import TileSelection, multiply, multiply_transposed, sweep_blocks, take_rows
from dtomo.operators.tiles import ENTRY_BYTES, Tile, join_columns

FAN_IN = 4  # partial sums that one task adds
MOST_ENTRIES_IN_ONE_TASK = 1 << 24
SECONDS_AN_ENTRY = 1.5e-9
SECONDS_AN_ENTRY_AND_LANE = 2e-10


@dataclass(frozen=True, eq=False, repr=False)
class Matrix(Operator):
    """A grid of blocks, of which only those with entries have a tile."""

    row_edges: Edges
    column_edges: Edges
    tiles: tuple[Tile, ...]  # row by row
    entry_dtype: str
    rays_per_view: int | None = None
    given_image_shape: tuple[int, ...] | None = None
    ranks: np.ndarray | None = None  # see `view_ranks`
    location: str | None = None  # of its store
    vector_dtype: str | None = None  # if it differs from that of the entries
    systems: int | None = None
    power: int | None = None  # that the entries' magnitudes are raised to, or None for the entries themselves
    chosen: tuple[int, int] | None = None  # a subset's index, and the number of subsets
    # The scan of one slice that its rows are the rays of, if that is known. Filtered back-projection needs it.
    geometry: ParallelBeam | None = field(default=None, metadata={"described": False})

    def _space(self, edges: Edges) -> Space:
        return Space((edges[-1],), (edges,), self.vector_dtype or self.entry_dtype, systems=self.systems)

    @cached_property
    def domain(self) -> Space:
        return self._space(self.column_edges)

    @cached_property
    def range(self) -> Space:
        if self.chosen is None:
            return self._space(self.row_edges)
        lengths = [selection.row_count() for selection in self.selections]
        return self._space((0, *accumulate(lengths)))

    @cached_property
    def selections(self) -> list[TileSelection]:
        """One for each row of the grid."""
        rays_per_view = self.rays_per_view or 1
        return [
            TileSelection(start, stop, self.power, self.chosen, rays_per_view, self.ranks)
            for start, stop in pairwise(self.row_edges)
        ]

    @cached_property
    def _tile_homes(self) -> list[int]:
        """A row block's first tile lives with that block of b. Its other tiles have homes of their own."""
        homes = []
        previous_row = None
        for number, tile in enumerate(self.tiles):
            if tile.row != previous_row:
                homes.append(tile.row)
            else:
                homes.append(len(self.row_edges) + number)
            previous_row = tile.row
        return homes

    @cached_property
    def _tiles_by_row(self) -> dict[int, list[Tile]]:
        rows = defaultdict(list)
        for tile in self.tiles:
            rows[tile.row].append(tile)
        return rows

    def forward(self, x: Vector) -> Vector:
        terms = defaultdict(list)
        for tile, home in zip(self.tiles, self._tile_homes, strict=True):
            selection = self.selections[tile.row]
            term = lazy(multiply, tile.content(home), x.blocks[tile.column], selection, home=home, name="multiply")
            terms[tile.row].append(term)
        return _summed(self.range, terms)

    def back(self, y: Vector) -> Vector:
        terms = defaultdict(list)
        for tile, home in zip(self.tiles, self._tile_homes, strict=True):
            selection = self.selections[tile.row]
            data = y.blocks[tile.row]
            term = lazy(multiply_transposed, tile.content(home), data, selection, home=home, name="multiply_transposed")
            terms[tile.column].append(term)
        return _summed(self.domain, terms)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems, vector_dtype=dtype or self.vector_dtype)

    def entrywise(self, power: int) -> Self:
        if self.power is not None:
            power *= self.power
        return replace(self, power=power)

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        subset = replace(self, chosen=(index, count))
        return subset, partial(_restrict, space=subset.range, selections=subset.selections)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        """`x` visits the row blocks in turn."""
        visits = self._visits(sweep)
        all_unknowns = (slice(0, self.shape[1]),)
        data_edges = self.range.edges[0]
        current = region_of(x, all_unknowns, sweep.home(visits[0][0]))
        for rows in visits:
            home = sweep.home(rows[0])
            data = region_of(b, (slice(data_edges[rows[0]], data_edges[rows[-1] + 1]),), home)
            selections = [self.selections[row] for row in rows]
            blocks = [self.joined_row(row, home) for row in rows]
            low, high = sweep.bounds_in(all_unknowns, home)
            settings = sweep.without_bounds()
            current = lazy(
                sweep_blocks, current, data, low, high, settings, selections, *blocks, home=home, name="sweep"
            )
        return add_overlaps(self.domain, [(all_unknowns, current)])

    def _visits(self, sweep: Sweep) -> list[list[int]]:
        """The row blocks of each task of a sweep. Random draws range over all rows if one task can hold them all."""
        rows = list(range(len(self.row_edges) - 1))
        if sweep.direction == "backward":
            rows.reverse()
        elif sweep.direction == "random":
            if self.entries <= MOST_ENTRIES_IN_ONE_TASK:
                return [rows]
            rows = generator(*sweep.key).permutation(rows).tolist()
        return [[row] for row in rows]

    def joined_row(self, row: int, home: int) -> Node | Rows:
        """The tiles in one row of the grid, as a single block."""
        tiles = self._tiles_by_row.get(row, [])
        length = self.row_edges[row + 1] - self.row_edges[row]
        columns = [tile.column for tile in tiles]
        contents = [tile.content(home) for tile in tiles]
        return lazy(join_columns, length, self.column_edges, columns, *contents, home=home)

    def row_blocks(self) -> list[RowBlock]:
        blocks = []
        for row, (start, stop) in enumerate(pairwise(self.row_edges)):
            length = stop - start
            blocks.append(RowBlock(length, partial(_load_row, length, self.column_edges, self._tiles_by_row[row])))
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

    def resident(self, evaluate: Evaluate) -> Self:
        contents = evaluate([tile.content(home) for tile, home in zip(self.tiles, self._tile_homes, strict=True)])
        tiles = tuple(tile.holding(content) for tile, content in zip(self.tiles, contents, strict=True))
        return replace(self, tiles=tiles)

    @property
    def entries(self) -> int:
        return sum(tile.entries for tile in self.tiles)

    @property
    def resident_bytes(self) -> int:
        return self.entries * ENTRY_BYTES

    @property
    def task_bytes(self) -> int:
        largest_tile = max((tile.entries for tile in self.tiles), default=0)
        tile_bytes = 2 * largest_tile * ENTRY_BYTES
        sum_bytes = (FAN_IN + 1) * self.domain.block_nbytes
        return tile_bytes + sum_bytes + 2 * self.range.block_nbytes

    @property
    def product_seconds(self) -> float:
        lanes = self.systems or 0
        return self.entries * (SECONDS_AN_ENTRY + SECONDS_AN_ENTRY_AND_LANE * lanes)

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<{rows}×{columns} matrix of {self.entry_dtype} in {len(self.tiles)} blocks>"


def _summed(space: Space, terms_by_home: dict[int, list[Block]]) -> Vector:
    """Add each block's partial sums in a tree, whose shape follows from the cut alone."""
    totals: dict[int, Block] = {}
    if len(terms_by_home) != len(space.homes):  # a block that no tile adds to is zero
        totals = dict(enumerate(Vector.full(space, 0).blocks))
    for home, terms in terms_by_home.items():
        while len(terms) > FAN_IN:
            groups = [terms[first : first + FAN_IN] for first in range(0, len(terms), FAN_IN)]
            terms = [lazy(add, *group, name="add") for group in groups]
        totals[home] = lazy(add, *terms, home=home)
    return Vector(space, [totals[home] for home in space.homes])


def _restrict(y: Vector, space: Space, selections: list[TileSelection]) -> Vector:
    blocks = [lazy(take_rows, block, selection) for block, selection in zip(y.blocks, selections, strict=True)]
    return Vector(space, blocks)


def _load_row(length: int, edges: Edges, tiles: list[Tile]) -> Rows:
    columns = [tile.column for tile in tiles]
    parts = [tile.load() for tile in tiles]
    return join_columns(length, edges, columns, *parts)


def with_meaning(matrix: Matrix, rays_per_view: int | None, image_shape: ShapeLike | None) -> Matrix:
    """Say which rows make a view, and what image the columns make."""
    m, n = matrix.shape
    if rays_per_view is not None and rays_per_view != matrix.rays_per_view:
        rays = whole_number("rays_per_view", rays_per_view)
        if m % rays:
            raise DtomoError(f"rays_per_view is {rays_per_view}, which does not divide the matrix's {m} rows.")
        matrix = replace(matrix, rays_per_view=rays, ranks=None, geometry=None)  # they were of other views
    if image_shape is not None:
        sides = shape_of("image_shape", image_shape, (1, 2, 3))
        if prod(sides) != n:
            raise DtomoError(f"image_shape {sides} holds {prod(sides)} unknowns, but the matrix has {n}.")
        if sides != matrix.given_image_shape:
            matrix = replace(matrix, given_image_shape=sides, geometry=None)
    return matrix
