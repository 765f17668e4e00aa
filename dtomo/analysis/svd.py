"""Views through the singular value decomposition A = Σ σᵢ uᵢ vᵢᵀ, which is taken of the dense matrix."""

from typing import Any

import numpy as np

from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, whole_number

MOST_ENTRIES = 1 << 27


def dense(A: Any) -> np.ndarray:
    shape = A.shape if hasattr(A, "shape") else np.shape(A)
    if len(shape) != 2 or shape[0] * shape[1] > MOST_ENTRIES:
        raise DtomoError(f"The analysis takes a matrix of up to {MOST_ENTRIES:,} entries, and A has the shape {shape}.")
    A = A.to_scipy() if hasattr(A, "to_scipy") else A @ np.eye(shape[1]) if hasattr(A, "matvec") else A
    return finite_array("A", A.toarray() if hasattr(A, "toarray") else A)


def flat(name: str, values: Any, size: int) -> np.ndarray:
    vector = finite_array(name, values).ravel()
    if len(vector) != size:
        raise DtomoError(f"{name} has {len(vector)} values, and should have {size}.")
    return vector


def _decomposed(A: Any, b: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    U, values, Vt = np.linalg.svd(dense(A), full_matrices=False)
    return values, U.T @ flat("b", b, len(U)), Vt


def picard(A: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """The singular values σᵢ, and the data's coefficients uᵢᵀb. Where those stop falling, noise has taken over."""
    return _decomposed(A, b)[:2]


def tsvd(A: Any, b: Any, k: int) -> np.ndarray:
    """The solution from the first k singular vectors."""
    values, along, Vt = _decomposed(A, b)
    if whole_number("k", k) > np.count_nonzero(values):
        raise DtomoError(f"k is {k}, but A has only {np.count_nonzero(values)} singular values above zero.")
    return Vt[:k].T @ (along[:k] / values[:k])


def filter_factors(A: Any, b: Any, x: Any) -> np.ndarray:
    """The φᵢ with x = Σ φᵢ (uᵢᵀb / σᵢ) vᵢ: how much of each component a solution has let through."""
    values, along, Vt = _decomposed(A, b)
    return values * (Vt @ flat("x", x, Vt.shape[1])) / np.where(along == 0, np.nan, along)


def dct_basis(n: int, k: int) -> np.ndarray:
    """The k smoothest cosines on n points, as orthonormal columns."""
    from scipy.fft import idct

    if whole_number("k", k) > whole_number("n", n):
        raise DtomoError(f"There are only {n} cosines on {n} points, not {k}.")
    return idct(np.eye(n, k), axis=0, norm="ortho")


def solve_in_basis(A: Any, b: Any, basis: Any) -> np.ndarray:
    """The x with the least residual among the combinations of the columns of `basis`."""
    matrix, columns = dense(A), finite_array("basis", basis)
    if columns.ndim != 2 or len(columns) != matrix.shape[1]:
        raise DtomoError(f"basis must have the shape ({matrix.shape[1]}, k), not {columns.shape}.")
    return columns @ np.linalg.lstsq(matrix @ columns, flat("b", b, len(matrix)), rcond=None)[0]
