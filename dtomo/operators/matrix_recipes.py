"""Matrices whose row blocks are built where they are used, by a user's functions, delayed objects or Dask array."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
from scipy.sparse import csr_array, vstack

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import same
from dtomo.blocks.space import edges_by_size
from dtomo.errors import DtomoError
from dtomo.operators.clean_matrices import MatrixLike, clean_csr
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_cuts import LEAST_BLOCK_ENTRIES
from dtomo.operators.tiles import Built, Recipe, Tile

if TYPE_CHECKING:
    import dask.array as da

UNKNOWN_ENTRIES_A_ROW = 256  # a guess, to size the blocks of a function that has not been called yet

RowFunction: TypeAlias = Callable[[int, int], MatrixLike]  # builds the rows from start to stop
RowBlockSource: TypeAlias = Recipe | MatrixLike
# A matrix in memory, or one of the ways to say how to build it.
RowsSource: TypeAlias = RowBlockSource | Sequence[RowBlockSource] | RowFunction


class _Survey(NamedTuple):
    """What building a row block showed."""

    rows: int
    columns: int
    entries: int
    dtype: str


def has_recipes(source: RowsSource) -> bool:
    """Whether any of it has yet to be built."""
    return any(map(_is_recipe, _parts(source)))


def is_persisted(source: RowsSource) -> bool:
    """Results on a cluster die with their worker, so no run may depend on them."""
    is_lazy = any(hasattr(part, "__dask_graph__") for part in _parts(source))
    if not is_lazy or "distributed" not in sys.modules:
        return False
    return bool(sys.modules["distributed"].futures_of(source))


def fetched(source: RowsSource) -> csr_array:
    """All row blocks, built or fetched now, as one matrix in this process."""
    if hasattr(source, "to_delayed"):
        source = _delayed_blocks(cast("da.Array", source).rechunk({1: -1}))
    blocks = [clean_csr(_built_now(part), _block_name(row)) for row, part in enumerate(_parts(source))]
    return vstack(blocks, format="csr")


def from_recipes(
    source: RowsSource, shape: tuple[int, ...] | None, block_rows: int | None, executor: Callable[[], Executor]
) -> Matrix:
    if hasattr(source, "chunks") and hasattr(source, "to_delayed"):
        return _from_dask_array(source, block_rows, executor)
    if isinstance(source, list | tuple) or hasattr(source, "__dask_graph__"):
        return surveyed([_as_recipe(part) for part in _parts(source)], executor())
    if shape is None:
        raise DtomoError("A function of (start, stop) that builds rows needs shape=(rows, columns) beside it.")
    return _from_function(cast(RowFunction, source), shape, block_rows, executor)


def _from_dask_array(array: "da.Array", block_rows: int | None, executor: Callable[[], Executor]) -> Matrix:
    array = array.rechunk({0: block_rows or array.chunks[0], 1: -1})  # −1 joins all columns
    return _estimated(_delayed_blocks(array), array.chunks[0], array.shape[1], executor())


def _from_function(
    function: RowFunction, shape: tuple[int, ...], block_rows: int | None, executor: Callable[[], Executor]
) -> Matrix:
    rows, columns = shape
    edges = edges_by_size(rows, block_rows or LEAST_BLOCK_ENTRIES // UNKNOWN_ENTRIES_A_ROW)
    recipes = [partial(function, start, stop) for start, stop in pairwise(edges)]
    return _estimated(recipes, np.diff(edges).tolist(), columns, executor())


def _estimated(recipes: Sequence[Recipe], lengths: Sequence[int], columns: int, executor: Executor) -> Matrix:
    """The blocks' shapes are known. The first is built to learn their type, and how dense they are."""
    first = executor.call(_survey, Built(recipes[0], _block_name(0), (lengths[0], columns)), name="survey")
    entries = [first.entries * length // lengths[0] for length in lengths]
    return _of_recipes(recipes, lengths, columns, entries, first.dtype)


def surveyed(recipes: Sequence[Recipe], executor: Executor) -> Matrix:
    """Nothing says how large the blocks are, so each is built once, on the workers, to find out."""
    builds = [Built(recipe, _block_name(row)) for row, recipe in enumerate(recipes)]
    surveys = executor.map(_survey, builds, name="survey")
    columns = surveys[0].columns
    for row, survey in enumerate(surveys):
        if survey.columns != columns:
            raise DtomoError(f"Row block {row} has {survey.columns} columns, but row block 0 has {columns}.")
    with_rows = [row for row, survey in enumerate(surveys) if survey.rows]
    return _of_recipes(
        [recipes[row] for row in with_rows],
        lengths=[surveys[row].rows for row in with_rows],
        columns=columns,
        entries=[surveys[row].entries for row in with_rows],
        dtype=np.result_type(*(survey.dtype for survey in surveys)).name,
    )


def _survey(build: Built) -> _Survey:
    rows = build()
    return _Survey(len(rows), rows.columns, len(rows.data), rows.data.dtype.name)


def _of_recipes(
    recipes: Sequence[Recipe], lengths: Sequence[int], columns: int, entries: Sequence[int], dtype: str
) -> Matrix:
    tiles = []
    for row, recipe in enumerate(recipes):
        build = Built(recipe, _block_name(row), (lengths[row], columns))
        tiles.append(Tile(row, 0, entries[row], build))
    return Matrix((0, *accumulate(lengths)), (0, columns), tuple(tiles), dtype)


def _block_name(row: int) -> str:
    return f"Row block {row}"


def _parts(source: RowsSource) -> Sequence[RowsSource]:
    return source if isinstance(source, list | tuple) else [source]


def _is_recipe(part: RowsSource) -> bool:
    return callable(part) or hasattr(part, "__dask_graph__")


def _as_recipe(part: RowsSource) -> Recipe:
    """A list may hold finished blocks among its recipes."""
    if _is_recipe(part):
        return cast(Recipe, part)
    return partial(same, part)


def _built_now(part: RowsSource) -> MatrixLike:
    if hasattr(part, "compute"):
        return part.compute()
    if callable(part):
        return cast(Callable[[], MatrixLike], part)()
    return part


def _delayed_blocks(array: "da.Array") -> list[Recipe]:
    return array.to_delayed().ravel().tolist()
