"""Making a `Matrix` of whatever a user has, and writing any operator to a store."""

import os
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from math import prod
from typing import TypeAlias

import numpy as np

from dtomo.array_types import Location, ShapeLike
from dtomo.blocks.executors import Executor
from dtomo.blocks.space import Edges, edges_by_size
from dtomo.errors import DtomoError, shape_of, whole_number
from dtomo.operators.clean_matrices import clean_csr
from dtomo.operators.functions import LinearOperatorLike
from dtomo.operators.linear_operator import Operator, RowBlock, Transposed
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_cuts import BLOCK_COLUMNS, cut_csr, recut_matrix
from dtomo.operators.matrix_files import read_matrix
from dtomo.operators.matrix_recipes import RowsSource, fetched, from_recipes, has_recipes, is_persisted, surveyed
from dtomo.operators.tiles import InStore, Tile, split_columns
from dtomo.store import csr_blocks, files, header, outputs

# A file or a store; a matrix of ours; one of SciPy, NumPy or Dask; or functions that build its rows.
MatrixSource: TypeAlias = Location | Matrix | RowsSource
OperatorLike: TypeAlias = MatrixSource | Operator | LinearOperatorLike  # whatever a user may give for A


def make_matrix(
    source: MatrixSource,
    executor: Callable[[], Executor],
    *,
    block_rows: int | None = None,
    block_columns: int | None = None,
    shape: ShapeLike | None = None,
    variable: str | None = None,
) -> Matrix:
    """`executor` is called only if blocks have to be built to learn their sizes."""
    if block_rows is not None:
        block_rows = whole_number("block_rows", block_rows)
    if block_columns is not None:
        block_columns = whole_number("block_columns", block_columns)
    wanted_shape = None if shape is None else shape_of("shape", shape, (2,))

    if isinstance(source, str | os.PathLike):
        location = files.absolute(source)
        source = open_store(location) if files.is_folder(location) else read_matrix(location, variable)
    elif variable is not None:
        raise DtomoError("variable names a matrix in a file, and the source is not a file.")
    if isinstance(source, Transposed):
        raise DtomoError("A.T gives only products. To use it as a matrix, pass A.T.to_scipy().")

    if isinstance(source, Matrix):
        matrix = source
        if block_rows is not None or block_columns is not None:
            matrix = recut_matrix(matrix, block_rows, block_columns)
    elif is_persisted(source):
        matrix = cut_csr(clean_csr(fetched(source), "The matrix"), block_rows, block_columns)
    elif has_recipes(source):
        if block_columns is not None:
            raise DtomoError("A matrix that is built by row blocks is cut by columns when it is saved, not before.")
        matrix = from_recipes(source, wanted_shape, block_rows, executor)
    else:
        matrix = cut_csr(clean_csr(source, "The matrix"), block_rows, block_columns)

    if wanted_shape is not None and matrix.shape != wanted_shape:
        raise DtomoError(f"The matrix has the shape {matrix.shape}, not {wanted_shape}.")
    if 0 in matrix.shape:
        raise DtomoError(f"The matrix has the shape {matrix.shape}: it is empty.")
    return matrix


def of_operator(A: Operator, executor: Callable[[], Executor]) -> Matrix:
    """A projector's rows as an explicit matrix, which knows its views and its image."""
    matrix = surveyed([block.build for block in A.row_blocks()], executor())
    rays_per_view = A.shape[0] // A.views
    matrix = with_meaning(matrix, rays_per_view if rays_per_view > 1 else None, A.image_shape)
    return replace(matrix, ranks=A.view_ranks)


def with_meaning(matrix: Matrix, rays_per_view: int | None, image_shape: ShapeLike | None) -> Matrix:
    """Say which rows make a view, and what image the columns make."""
    m, n = matrix.shape
    if rays_per_view is not None and rays_per_view != matrix.rays_per_view:
        rays = whole_number("rays_per_view", rays_per_view)
        if m % rays:
            raise DtomoError(f"rays_per_view is {rays_per_view}, which does not divide the matrix's {m} rows.")
        matrix = replace(matrix, rays_per_view=rays, ranks=None)  # the ranks were those of other views
    if image_shape is not None:
        sides = shape_of("image_shape", image_shape, (1, 2, 3))
        if prod(sides) != n:
            raise DtomoError(f"image_shape {sides} holds {prod(sides)} unknowns, but the matrix has {n}.")
        matrix = replace(matrix, given_image_shape=sides)
    return matrix


def open_store(location: str) -> Matrix:
    """The matrix in a store. Only its header is read."""
    layout = csr_blocks.read_layout(location)
    row_edges = tuple(layout["row_edges"])
    column_edges = tuple(layout["column_edges"])
    tiles = []
    for row, column, entries in layout["blocks"]:
        height = row_edges[row + 1] - row_edges[row]
        width = column_edges[column + 1] - column_edges[column]
        load = InStore(csr_blocks.block_location(location, row, column), (height, width))
        tiles.append(Tile(row, column, entries, load))
    matrix = Matrix(row_edges, column_edges, tuple(tiles), layout["dtype"], location=location)
    matrix = with_meaning(matrix, layout.get("rays_per_view"), layout.get("image_shape"))
    if ranks := layout.get("view_ranks"):
        matrix = replace(matrix, ranks=np.array(ranks))
    return matrix


def write_store(A: Operator, location: str, executor: Executor) -> None:
    """Every row block is built and written by a task of its own."""
    m, n = A.shape
    blocks = A.row_blocks()
    is_cut_by_columns = len(A.domain.shape) == 1 and len(A.domain.homes) > 1
    column_edges = A.domain.edges[0] if is_cut_by_columns else edges_by_size(n, BLOCK_COLUMNS)
    ranks = A.view_ranks
    if ranks is not None and (np.diff(ranks) > 0).all():
        ranks = None  # the views are in order

    header.write(location, "matrix", complete=False)
    outputs.clear(location)
    written = executor.map(_write_row, enumerate(blocks), location, column_edges, A.dtype.name, name="write_matrix")
    header.write(
        location,
        "matrix",
        complete=True,
        shape=[m, n],
        dtype=A.dtype.name,
        row_edges=[0, *accumulate(block.length for block in blocks)],
        column_edges=column_edges,
        blocks=[tile for row in written for tile in row],
        rays_per_view=m // A.views if A.views < m else None,
        view_ranks=None if ranks is None else ranks.tolist(),
        image_shape=A.image_shape if len(A.image_shape) > 1 else None,
    )


def _write_row(numbered: tuple[int, RowBlock], location: str, edges: Edges, dtype: str) -> list[list[int]]:
    """Returns the row, the column and the number of entries of each tile that it wrote."""
    row, block = numbered
    written = []
    for column, part in split_columns(block.build(), edges).items():
        data = part.data.astype(dtype, copy=False)
        csr_blocks.write_block(csr_blocks.block_location(location, row, column), data, part.indices, part.indptr)
        written.append([row, column, len(data)])
    return written
