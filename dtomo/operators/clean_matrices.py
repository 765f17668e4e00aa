"""A user's matrix, checked and brought into the one form that the kernels rely on."""

from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from dtomo.array_checks import REAL_KINDS
from dtomo.errors import DtomoError
from dtomo.operators.products import working_dtype

SparseMatrix: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix
MatrixLike: TypeAlias = SparseMatrix | ArrayLike  # a matrix in memory


def clean_csr(source: MatrixLike, name: str) -> scipy.sparse.csr_array:
    """A copy in CSR with real and finite entries, sorted, with duplicates summed and zeros dropped."""
    given = _sparse_or_array(source, name)
    if given.ndim != 2 or given.dtype.kind not in REAL_KINDS:
        raise DtomoError(f"{name} must be a real matrix, not {given.ndim}-dimensional and of {given.dtype}.")
    if getattr(given, "format", None) in ("csr", "csc"):
        _check_indices(given, name)
    matrix = scipy.sparse.csr_array(given.astype(working_dtype(given.dtype)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _check_finite(matrix, name)
    return matrix


def _sparse_or_array(source: MatrixLike, name: str) -> SparseMatrix | np.ndarray:
    if scipy.sparse.issparse(source):
        return source
    try:
        return np.asarray(source)
    except ValueError as error:
        raise DtomoError(f"{name} must be a matrix: {error}") from error


def _check_indices(matrix: SparseMatrix, name: str) -> None:
    """SciPy builds a matrix from any index arrays, and its own loops then trust them."""
    rows, columns = matrix.shape
    limit = columns if matrix.format == "csr" else rows
    indices = matrix.indices
    if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
        bad = indices.min() if indices.min() < 0 else indices.max()
        raise DtomoError(f"{name} holds the index {bad}, which is out of range for its shape {matrix.shape}.")
    if (np.diff(matrix.indptr) < 0).any():
        raise DtomoError(f"{name} is damaged: its indptr falls.")


def _check_finite(matrix: scipy.sparse.csr_array, name: str) -> None:
    bad = np.flatnonzero(~np.isfinite(matrix.data))
    if not len(bad):
        return
    first = bad[0]
    row = np.searchsorted(matrix.indptr, first, side="right") - 1
    column = matrix.indices[first]
    raise DtomoError(
        f"{name} holds {len(bad)} values that are not finite. The first is {matrix.data[first]}, "
        f"in row {row} and column {column}."
    )
