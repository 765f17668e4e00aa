"""Making a `Matrix` of whatever a user has, and writing any operator to a store."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import same
from dtomo.blocks.space import edges_by_size
from dtomo.errors import DtomoError, shape_of, whole_number
from dtomo.kernels.sparse import Rows
from dtomo.operators.linear_operator import Operator, Transposed
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_files import read_matrix
from dtomo.operators.tiles import Built, InMemory, InStore, Tile, clean_csr, split_columns
from dtomo.store import csr_blocks, files, header, outputs

BLOCK_COLUMNS = 1 << 22
BLOCK_ENTRIES = 1 << 22, 1 << 25  # least and most
UNKNOWN_ENTRIES_A_ROW = 256


def make_matrix(
    source: Any,
    executor: Callable[[], Executor],
    *,
    block_rows: int | None = None,
    block_columns: int | None = None,
    shape: Any = None,
    variable: str | None = None,
) -> Matrix:
    block_rows = None if block_rows is None else whole_number("block_rows", block_rows)
    block_columns = None if block_columns is None else whole_number("block_columns", block_columns)
    shape = None if shape is None else shape_of("shape", shape, (2,))
    if isinstance(source, str | os.PathLike):
        location = files.absolute(source)
        source = open_store(location) if files.is_folder(location) else read_matrix(location, variable)
    elif variable is not None:
        raise DtomoError("variable names a matrix in a file, and the source is not a file.")

    if isinstance(source, Transposed):
        raise DtomoError("A.T gives only products. To use it as a matrix, pass A.T.to_scipy().")
    if _is_persisted(source):
        source = _fetched(source)

    if isinstance(source, Matrix):
        matrix = source if block_rows is None and block_columns is None else _recut(source, block_rows, block_columns)
    elif _is_recipe(source) or (isinstance(source, list | tuple) and any(map(_is_recipe, source))):
        if block_columns is not None:
            raise DtomoError("A matrix that is built by row blocks is cut by columns when it is saved, not before.")
        matrix = _from_recipes(source, shape, block_rows, executor)
    else:
        matrix = _from_memory(clean_csr(source, "The matrix"), block_rows, block_columns)
    if 0 in matrix.shape or shape not in (None, matrix.shape):
        raise DtomoError(
            f"The matrix has the shape {matrix.shape}" + (f", not {shape}." if shape else ": it is empty.")
        )
    return matrix


def of_operator(A: Operator, executor: Callable[[], Executor]) -> Matrix:
    """A projector's rows as an explicit matrix, which knows its views and its image."""
    matrix = _surveyed([build for _, build in A.row_blocks()], executor())
    rays = A.shape[0] // A.views
    return replace(with_meaning(matrix, rays if rays > 1 else None, A.image_shape), ranks=A.view_ranks)


def with_meaning(matrix: Matrix, rays_per_view: int | None, image_shape: Any) -> Matrix:
    """Say which rows make a view, and what image the columns make."""
    m, n = matrix.shape
    if rays_per_view is not None and rays_per_view != matrix.rays_per_view:
        if m % whole_number("rays_per_view", rays_per_view):
            raise DtomoError(f"rays_per_view is {rays_per_view}, which does not divide the matrix's {m} rows.")
        matrix = replace(matrix, rays_per_view=int(rays_per_view), ranks=None)
    if image_shape is not None:
        image_shape = shape_of("image_shape", image_shape, (1, 2, 3))
        if prod(image_shape) != n:
            raise DtomoError(f"image_shape {image_shape} holds {prod(image_shape)} unknowns, but the matrix has {n}.")
        matrix = replace(matrix, given_image_shape=image_shape)
    return matrix


def _is_recipe(source: Any) -> bool:
    return callable(source) or hasattr(source, "__dask_graph__")


def _is_persisted(source: Any) -> bool:
    """Results on a cluster die with their worker, so no run may depend on them."""
    is_lazy = any(
        hasattr(part, "__dask_graph__") for part in (source if isinstance(source, list | tuple) else [source])
    )
    return is_lazy and "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(source))


def _fetched(source: Any) -> Any:
    from scipy.sparse import vstack

    if hasattr(source, "to_delayed"):
        source = source.rechunk({1: -1}).to_delayed().ravel().tolist()
    parts = source if isinstance(source, list | tuple) else [source]
    blocks = (part.compute() if hasattr(part, "compute") else part() if callable(part) else part for part in parts)
    return vstack([clean_csr(block, f"Row block {row}") for row, block in enumerate(blocks)], format="csr")


def _from_memory(matrix: Any, block_rows: int | None, block_columns: int | None) -> Matrix:
    m, n = matrix.shape
    column_edges = edges_by_size(n, block_columns or BLOCK_COLUMNS)
    if block_rows:
        row_edges = edges_by_size(m, block_rows)
    else:
        # Each row block makes a whole partial sum of Aᵀ·r, so it should hold many entries for each column.
        count = -(-matrix.nnz // int(np.clip(32 * n, *BLOCK_ENTRIES)))
        inner = np.searchsorted(matrix.indptr, np.arange(1, count) * matrix.nnz / max(count, 1))
        row_edges = tuple(sorted({0, *inner.tolist(), m}))
    tiles = []
    for row, (start, stop) in enumerate(pairwise(row_edges)):
        entries = slice(matrix.indptr[start], matrix.indptr[stop])
        rows = Rows(matrix.data[entries], matrix.indices[entries], matrix.indptr[start : stop + 1] - entries.start, n)
        tiles += [Tile(row, j, len(part.data), InMemory(part)) for j, part in split_columns(rows, column_edges).items()]
    return Matrix(row_edges, column_edges, tuple(tiles), matrix.dtype.name)


def _from_recipes(source: Any, shape: Any, block_rows: int | None, executor: Callable[[], Executor]) -> Matrix:
    if hasattr(source, "chunks") and hasattr(source, "to_delayed"):  # a Dask array
        source = source.rechunk({0: block_rows or source.chunks[0], 1: -1})
        recipes, lengths, columns = source.to_delayed().ravel().tolist(), source.chunks[0], source.shape[1]
    elif not isinstance(source, list | tuple) and not hasattr(source, "__dask_graph__"):
        if shape is None:
            raise DtomoError("A function of (start, stop) that builds rows needs shape=(rows, columns) beside it.")
        edges = edges_by_size(shape[0], block_rows or BLOCK_ENTRIES[0] // UNKNOWN_ENTRIES_A_ROW)
        recipes = [partial(source, start, stop) for start, stop in pairwise(edges)]
        lengths, columns = np.diff(edges).tolist(), shape[1]
    else:
        recipes = [
            r if _is_recipe(r) else partial(same, r) for r in (source if isinstance(source, list | tuple) else [source])
        ]
        return _surveyed(recipes, executor())
    first = executor().call(_survey, Built(recipes[0], "Row block 0", (lengths[0], columns)), name="survey")
    return _of_recipes(recipes, lengths, columns, [first[1] * length // lengths[0] for length in lengths], first[2])


def _survey(build: Built) -> tuple[tuple[int, int], int, str]:
    rows = build()
    return (len(rows), rows.columns), len(rows.data), rows.data.dtype.name


def _surveyed(recipes: Sequence[Any], executor: Executor) -> Matrix:
    """Nothing says how large the blocks are, so each is built once, on the workers, to find out."""
    builds = [Built(recipe, f"Row block {row}") for row, recipe in enumerate(recipes)]
    shapes, entries, dtypes = zip(*executor.map(_survey, builds, name="survey"), strict=True)
    for row, (_, columns) in enumerate(shapes):
        if columns != shapes[0][1]:
            raise DtomoError(f"Row block {row} has {columns} columns, but row block 0 has {shapes[0][1]}.")
    kept = [row for row, (length, _) in enumerate(shapes) if length]
    lengths, dtype = [shapes[row][0] for row in kept], np.result_type(*dtypes).name
    return _of_recipes([recipes[row] for row in kept], lengths, shapes[0][1], [entries[row] for row in kept], dtype)


def _of_recipes(recipes: Any, lengths: Any, columns: int, entries: Any, dtype: str) -> Matrix:
    builds = (Built(recipe, f"Row block {row}", (lengths[row], columns)) for row, recipe in enumerate(recipes))
    tiles = tuple(Tile(row, 0, entries[row], build) for row, build in enumerate(builds))
    return Matrix((0, *accumulate(lengths)), (0, columns), tiles, dtype)


def _recut(matrix: Matrix, block_rows: int | None, block_columns: int | None) -> Matrix:
    """The same matrix in another grid, whose blocks each read the old ones that they overlap."""
    old = list(zip(matrix.row_edges, (build for _, build in matrix.row_blocks()), matrix.row_edges[1:], strict=False))
    row_edges = edges_by_size(matrix.shape[0], block_rows) if block_rows else matrix.row_edges
    column_edges = edges_by_size(matrix.shape[1], block_columns) if block_columns else matrix.column_edges
    tiles = []
    for row, (start, stop) in enumerate(pairwise(row_edges)):
        met = [
            (build, slice(max(0, start - low), stop - low)) for low, build, high in old if low < stop and start < high
        ]
        share = matrix.entries * (stop - start) // matrix.shape[0] // (len(column_edges) - 1)
        tiles += [
            Tile(row, j, share, partial(_cut_out, met, slice(*ends))) for j, ends in enumerate(pairwise(column_edges))
        ]
    return replace(matrix, row_edges=row_edges, column_edges=column_edges, tiles=tuple(tiles))


def _cut_out(parts: list[tuple[Callable[[], Rows], slice]], columns: slice) -> Rows:
    from scipy.sparse import vstack

    return Rows.of(vstack([build().to_scipy()[rows][:, columns] for build, rows in parts], format="csr"))


def open_store(location: str) -> Matrix:
    layout = csr_blocks.read_layout(location)
    row_edges, column_edges = tuple(layout["row_edges"]), tuple(layout["column_edges"])
    tiles = []
    for i, j, entries in layout["blocks"]:
        shape = row_edges[i + 1] - row_edges[i], column_edges[j + 1] - column_edges[j]
        tiles.append(Tile(i, j, entries, InStore(csr_blocks.block_location(location, i, j), shape)))
    matrix = Matrix(row_edges, column_edges, tuple(tiles), layout["dtype"], location=location)
    matrix = with_meaning(matrix, layout.get("rays_per_view"), layout.get("image_shape"))
    return replace(matrix, ranks=np.array(layout["view_ranks"])) if layout.get("view_ranks") else matrix


def write_store(A: Operator, location: str, executor: Executor) -> None:
    """Every row block is built and written by a task of its own."""
    (m, n), ranks, blocks = A.shape, A.view_ranks, A.row_blocks()
    is_cut = len(A.domain.shape) == 1 and len(A.domain.homes) > 1
    column_edges = A.domain.edges[0] if is_cut else edges_by_size(n, BLOCK_COLUMNS)
    header.write(location, "matrix", complete=False)
    outputs.clear(location)
    numbered = [(row, build) for row, (_, build) in enumerate(blocks)]
    written = executor.map(_write_row, numbered, location, column_edges, A.dtype.name, name="write_matrix")
    header.write(
        location,
        "matrix",
        complete=True,
        shape=[m, n],
        dtype=A.dtype.name,
        row_edges=[0, *accumulate(length for length, _ in blocks)],
        column_edges=column_edges,
        blocks=[block for row in written for block in row],
        rays_per_view=m // A.views if A.views < m else None,
        view_ranks=None if ranks is None or (np.diff(ranks) > 0).all() else ranks.tolist(),
        image_shape=A.image_shape if len(A.image_shape) > 1 else None,
    )


def _write_row(numbered: tuple[int, Callable[[], Rows]], location: str, edges: tuple[int, ...], dtype: str) -> Any:
    row, build = numbered
    parts = split_columns(build(), edges)
    for column, part in parts.items():
        data = part.data.astype(dtype, copy=False)
        csr_blocks.write_block(csr_blocks.block_location(location, row, column), data, part.indices, part.indptr)
    return [[row, column, len(part.data)] for column, part in parts.items()]
