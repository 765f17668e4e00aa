"""The blocks of an explicit matrix, and the three places that one can come from: memory, a store, or a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dtomo.blocks.nodes import Source
from dtomo.errors import DtomoError
from dtomo.kernels.sparse import Rows
from dtomo.store import csr_blocks

ENTRY_BYTES = 12


class Tile:
    """The block in row `row` and column `column` of the grid. `held` is its content, once a run has read it."""

    def __init__(self, row: int, column: int, entries: int, load: Callable[[], Rows], held: Any = None) -> None:
        self.row, self.column, self.entries, self.load, self.held = row, column, entries, load, held

    def content(self, home: int) -> Any:
        """A new source each time, so that a task drops the block after each use when it must stream."""
        return Source(_loaded, (self.load,), home, "read_matrix") if self.held is None else self.held

    def holding(self, held: Any) -> "Tile":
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
        return Rows(*csr_blocks.read_block(self.location, *self.shape), self.shape[1])


@dataclass(frozen=True)
class Built:
    """A user's function or delayed object for one row block. `shape` is what it has to return, if that is known."""

    recipe: Any
    name: str
    shape: tuple[int, int] | None = None

    def __call__(self) -> Rows:
        is_delayed = hasattr(self.recipe, "__dask_graph__")
        block = self.recipe.compute(scheduler="sync") if is_delayed else self.recipe()
        matrix = clean_csr(block.to_scipy() if isinstance(block, Rows) else block, self.name)
        if self.shape not in (None, matrix.shape):
            raise DtomoError(f"{self.name} has the shape {matrix.shape}, and should have {self.shape}.")
        return Rows.of(matrix)


def clean_csr(source: Any, name: str) -> Any:
    """A copy in CSR with real and finite entries, sorted, with duplicates summed and zeros dropped."""
    if not scipy.sparse.issparse(source):
        try:
            source = np.asarray(source)
        except ValueError as error:
            raise DtomoError(f"{name} must be a matrix: {error}") from error
    if source.ndim != 2 or source.dtype.kind not in "biuf":
        raise DtomoError(f"{name} must be a real matrix, not {source.ndim}-dimensional and of {source.dtype}.")
    dtype = np.float32 if source.dtype.kind == "f" and source.dtype.itemsize <= 4 else np.float64
    if getattr(source, "format", None) in ("csr", "csc"):
        _check_indices(source, name)
    matrix = scipy.sparse.csr_array(source.astype(dtype))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        row, column = np.searchsorted(matrix.indptr, bad[0], side="right") - 1, matrix.indices[bad[0]]
        raise DtomoError(
            f"{name} holds {len(bad)} values that are not finite. The first is {matrix.data[bad[0]]}, "
            f"in row {row} and column {column}."
        )
    return matrix


def _check_indices(matrix: Any, name: str) -> None:
    """SciPy builds a matrix from any index arrays, and its own loops then trust them."""
    limit, indices = matrix.shape[matrix.format == "csr"], matrix.indices
    if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
        bad = indices.min() if indices.min() < 0 else indices.max()
        raise DtomoError(f"{name} holds the index {bad}, which is out of range for its shape {matrix.shape}.")
    if (np.diff(matrix.indptr) < 0).any():
        raise DtomoError(f"{name} is damaged: its indptr falls.")


def split_columns(rows: Rows, edges: tuple[int, ...]) -> dict[int, Rows]:
    """The parts of a row block that hold entries, by their column in the grid."""
    if len(edges) == 2:
        return {0: rows} if len(rows.data) else {}
    matrix = rows.to_scipy()
    used = np.unique(np.searchsorted(edges, rows.indices, side="right") - 1)
    return {int(j): Rows.of(matrix[:, edges[j] : edges[j + 1]]) for j in used}


def join_columns(length: int, edges: tuple[int, ...], columns: list[int], *parts: Rows) -> Rows:
    """The inverse of `split_columns`, for a row block of `length` rows."""
    if len(edges) == 2 and parts:
        return parts[0]
    whole = scipy.sparse.csr_array((length, edges[-1]), dtype=parts[0].data.dtype if parts else np.float32)
    for j, part in zip(columns, parts, strict=True):
        whole = whole + Rows(part.data, part.indices.astype(np.int64) + edges[j], part.indptr, edges[-1]).to_scipy()
    return Rows.of(whole)
