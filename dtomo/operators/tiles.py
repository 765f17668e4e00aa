"""The blocks of an explicit matrix, and the three places that one can come from: memory, a store, or a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np
import scipy.sparse

from dtomo.blocks.nodes import Node, Source
from dtomo.blocks.space import Edges
from dtomo.errors import DtomoError
from dtomo.kernels.sparse import Rows
from dtomo.operators.clean_matrices import MatrixLike, clean_csr
from dtomo.store import csr_blocks

if TYPE_CHECKING:
    from dask.typing import Graph

ENTRY_BYTES = 12  # a float64 value and its int32 column


class DaskCollection(Protocol):
    """A delayed object or a Dask array that computes rows of a matrix."""

    def __dask_graph__(self) -> "Graph": ...

    def compute(self, *, scheduler: str = ...) -> MatrixLike: ...


Recipe: TypeAlias = Callable[[], MatrixLike | Rows] | DaskCollection  # builds one block of rows


class Tile:
    """The block in row `row` and column `column` of the grid. `held` is its content, once a run has read it."""

    def __init__(
        self, row: int, column: int, entries: int, load: Callable[[], Rows], held: Node | Rows | None = None
    ) -> None:
        self.row = row
        self.column = column
        self.entries = entries  # their number, or an estimate if the block has yet to be built
        self.load = load
        self.held = held

    def content(self, home: int) -> Node | Rows:
        """A new source each time, so that a task drops the block after each use when it must stream."""
        if self.held is None:
            return Source(_loaded, (self.load,), home, "read_matrix")
        return self.held

    def holding(self, held: Node | Rows) -> "Tile":
        return Tile(self.row, self.column, self.entries, self.load, held)


def _loaded(load: Callable[[], Rows]) -> Rows:
    return load()


@dataclass(frozen=True)
class InMemory:
    rows: Rows

    def __call__(self) -> Rows:
        return self.rows


@dataclass(frozen=True)
class InStore:
    location: str
    shape: tuple[int, int]

    def __call__(self) -> Rows:
        rows, columns = self.shape
        data, indices, indptr = csr_blocks.read_block(self.location, rows, columns)
        return Rows(data, indices, indptr, columns)


@dataclass(frozen=True)
class Built:
    """A user's function or delayed object for one row block. `shape` is what it has to return, if that is known."""

    recipe: Recipe
    name: str
    shape: tuple[int, int] | None = None

    def __call__(self) -> Rows:
        block = self._block()
        if isinstance(block, Rows):
            block = block.to_scipy()
        matrix = clean_csr(block, self.name)
        if self.shape is not None and self.shape != matrix.shape:
            raise DtomoError(f"{self.name} has the shape {matrix.shape}, and should have {self.shape}.")
        return Rows.of(matrix)

    def _block(self) -> MatrixLike | Rows:
        if hasattr(self.recipe, "__dask_graph__"):
            return cast(DaskCollection, self.recipe).compute(scheduler="sync")  # this is inside a task already
        return self.recipe()


def split_columns(rows: Rows, edges: Edges) -> dict[int, Rows]:
    """The parts of a row block that hold entries, by their column in the grid."""
    if len(edges) == 2:  # the grid has one column
        return {0: rows} if len(rows.data) else {}
    matrix = rows.to_scipy()
    used = np.unique(np.searchsorted(edges, rows.indices, side="right") - 1)
    return {column: Rows.of(matrix[:, edges[column] : edges[column + 1]]) for column in used.tolist()}


def join_columns(length: int, edges: Edges, columns: list[int], *parts: Rows) -> Rows:
    """The inverse of `split_columns`, for a row block of `length` rows."""
    if len(edges) == 2 and parts:
        return parts[0]
    width = edges[-1]
    dtype = parts[0].data.dtype if parts else np.float32
    joined = scipy.sparse.csr_array((length, width), dtype=dtype)
    for column, part in zip(columns, parts, strict=True):
        shifted = Rows(part.data, part.indices.astype(np.int64) + edges[column], part.indptr, width)
        joined = joined + shifted.to_scipy()
    return Rows.of(joined)
