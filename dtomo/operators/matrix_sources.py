"""Making an operator of whatever a user has."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np

from dtomo.array_types import Location, ShapeLike
from dtomo.blocks.executors import Executor
from dtomo.errors import DtomoError, shape_of, whole_number
from dtomo.geometry import Geometry
from dtomo.operators.clean_matrices import clean_csr
from dtomo.operators.functions import Functions, LinearOperatorLike
from dtomo.operators.linear_operator import Operator, Transposed
from dtomo.operators.matrix import Matrix, with_meaning
from dtomo.operators.matrix_cuts import cut_csr, recut_matrix
from dtomo.operators.matrix_files import read_matrix
from dtomo.operators.matrix_recipes import RowsSource, fetched, from_recipes, has_recipes, is_persisted, surveyed
from dtomo.operators.products import working_dtype
from dtomo.operators.stored_matrices import open_store
from dtomo.store import files

# A file or a store; a matrix of ours; one of SciPy, NumPy or Dask; or functions that build its rows.
MatrixSource: TypeAlias = Location | Matrix | RowsSource
OperatorLike: TypeAlias = MatrixSource | Operator | LinearOperatorLike  # whatever a user may give for A


def make_operator(A: OperatorLike, executor: Callable[[], Executor]) -> Operator:
    """An operator stays as it is, a black box gives its products, and all else becomes a `Matrix`."""
    if isinstance(A, Operator):
        return A
    if hasattr(A, "matvec") and not isinstance(A, Transposed):
        return _of_functions(cast(LinearOperatorLike, A))
    if isinstance(A, Geometry):
        raise DtomoError("A is a geometry. Make an operator of it with dtomo.projector.")
    return make_matrix(A, executor)


def _of_functions(A: LinearOperatorLike) -> Operator:
    if np.dtype(A.dtype).kind == "c":
        raise DtomoError("The LinearOperator is complex, and dtomo solves real systems.")
    return Functions(A, working_dtype(A.dtype))


def make_matrix(
    source: MatrixSource | Operator,
    executor: Callable[[], Executor],
    *,
    block_rows: int | None = None,
    block_columns: int | None = None,
    shape: ShapeLike | None = None,
    variable: str | None = None,
) -> Matrix:
    """`executor` is called only if blocks have to be built to learn their sizes."""
    if isinstance(source, Operator) and not isinstance(source, Matrix):
        source = _of_operator(source, executor)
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


def _of_operator(A: Operator, executor: Callable[[], Executor]) -> Matrix:
    """A projector's rows as an explicit matrix, which knows its views and its image."""
    matrix = surveyed([block.build for block in A.row_blocks()], executor())
    rays_per_view = A.shape[0] // A.views
    matrix = with_meaning(matrix, rays_per_view if rays_per_view > 1 else None, A.image_shape)
    return replace(matrix, ranks=A.view_ranks)
