"""Views through the singular value decomposition A = Σ σᵢ uᵢ vᵢᵀ, which is taken of the dense matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_checks import finite_array
from dtomo.errors import DtomoError, whole_number

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator

    from dtomo.operators.linear_operator import Operator, Transposed

SmallMatrix: TypeAlias = "ArrayLike | sparray | spmatrix | LinearOperator | Operator | Transposed"

MOST_ENTRIES = 1 << 27  # a gibibyte of float64


def dense(A: SmallMatrix) -> np.ndarray:
    """A matrix of whatever kind, as a NumPy array of float64."""
    shape = _shape_of(A)
    if len(shape) != 2 or shape[0] * shape[1] > MOST_ENTRIES:
        raise DtomoError(f"The analysis takes a matrix of up to {MOST_ENTRIES:,} entries, and A has the shape {shape}.")
    if hasattr(A, "to_scipy"):  # an operator of ours
        entries = A.to_scipy()
    elif hasattr(A, "matvec"):  # SciPy's LinearOperator, which gives only products
        operator: LinearOperator = A
        entries = operator @ np.eye(shape[1])
    else:
        entries = A
    if hasattr(entries, "toarray"):  # a sparse matrix
        entries = entries.toarray()
    return finite_array("A", entries)


def _shape_of(A: SmallMatrix) -> tuple[int, ...]:
    if hasattr(A, "shape"):
        return A.shape
    return np.shape(A)


def flat(name: str, values: ArrayLike, size: int) -> np.ndarray:
    """The argument called `name` as a vector, which must have `size` finite entries."""
    vector = finite_array(name, values).ravel()
    if len(vector) != size:
        raise DtomoError(f"{name} has {len(vector)} values, and should have {size}.")
    return vector


class _Expansion(NamedTuple):
    """A system A x = b in the singular vectors of A."""

    singular_values: np.ndarray  # σᵢ, largest first
    coefficients: np.ndarray  # uᵢᵀb
    right_vectors: np.ndarray  # vᵢ, as rows


def _expand(A: SmallMatrix, b: ArrayLike) -> _Expansion:
    U, singular_values, Vt = np.linalg.svd(dense(A), full_matrices=False)
    coefficients = U.T @ flat("b", b, len(U))
    return _Expansion(singular_values, coefficients, Vt)


def picard(A: SmallMatrix, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The singular values σᵢ, and the data's coefficients uᵢᵀb. Where those stop falling, noise has taken over.

    The least-squares solution is Σ (uᵢᵀb / σᵢ) vᵢ, so it is of use only as far as the coefficients fall faster than
    the singular values. That is the discrete Picard condition, and `dtomo.plot.picard` draws it.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Operator
        The matrix, of shape (m, n). It is made dense, and may have up to 2²⁷ entries.
    b : array_like
        The data: m values in any shape.

    Returns
    -------
    singular_values : numpy.ndarray
        The min(m, n) singular values, largest first.
    coefficients : numpy.ndarray
        uᵢᵀb for each. Their signs are as arbitrary as those of the singular vectors.

    Examples
    --------
    >>> from dtomo import analysis
    >>> singular_values, coefficients = analysis.picard([[1, 0], [0, 4]], [3, 8])
    >>> singular_values
    array([4., 1.])
    >>> abs(coefficients)
    array([8., 3.])
    """
    expansion = _expand(A, b)
    return expansion.singular_values, expansion.coefficients


def tsvd(A: SmallMatrix, b: ArrayLike, k: int) -> np.ndarray:
    """The solution from the first k singular vectors: the truncated SVD, Σ (uᵢᵀb / σᵢ) vᵢ over i ≤ k.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Operator
        The matrix, of shape (m, n). It is made dense, and may have up to 2²⁷ entries.
    b : array_like
        The data: m values in any shape.
    k : int
        How many components to keep, at most as many as A has singular values above zero.

    Returns
    -------
    numpy.ndarray
        The solution, as a vector of n values.

    Examples
    --------
    Ten components are near the true solution, and twenty are ruined by the noise.

    >>> import numpy as np
    >>> from dtomo import analysis, problems
    >>> A, b, x = problems.phillips(40).with_noise(0.01)
    >>> errors = {k: np.linalg.norm(analysis.tsvd(A, b, k) - x) for k in (10, 20)}
    >>> print(errors[10] < errors[20])
    True
    """
    singular_values, coefficients, right_vectors = _expand(A, b)
    rank = np.count_nonzero(singular_values)
    if whole_number("k", k) > rank:
        raise DtomoError(f"k is {k}, but A has only {rank} singular values above zero.")
    return right_vectors[:k].T @ (coefficients[:k] / singular_values[:k])


def filter_factors(A: SmallMatrix, b: ArrayLike, x: ArrayLike) -> np.ndarray:
    """The φᵢ with x = Σ φᵢ (uᵢᵀb / σᵢ) vᵢ: how much of each component a solution has let through.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Operator
        The matrix, of shape (m, n). It is made dense, and may have up to 2²⁷ entries.
    b : array_like
        The data: m values in any shape.
    x : array_like
        A solution by any method: n values in any shape.

    Returns
    -------
    numpy.ndarray
        A factor for each singular value, from the largest on. It is NaN where uᵢᵀb is zero.

    Examples
    --------
    The exact solution of this system is (2, 3).

    >>> from dtomo import analysis
    >>> analysis.filter_factors([[4, 0], [0, 1]], [8, 3], [2, 1.5])
    array([1. , 0.5])
    """
    singular_values, coefficients, right_vectors = _expand(A, b)
    components = right_vectors @ flat("x", x, right_vectors.shape[1])
    divisors = np.where(coefficients == 0, np.nan, coefficients)
    return singular_values * components / divisors


def dct_basis(n: int, k: int) -> np.ndarray:
    """The k smoothest cosines on n points, as orthonormal columns.

    Column j is a multiple of cos(π j (i + ½) / n), for the points i = 0, …, n − 1.

    Parameters
    ----------
    n : int
        The number of points.
    k : int
        The number of cosines, at most n. The first is the constant.

    Returns
    -------
    numpy.ndarray
        Of shape (n, k), as `solve_in_basis` takes it.

    Examples
    --------
    >>> from dtomo import analysis
    >>> analysis.dct_basis(4, 2).round(2)
    array([[ 0.5 ,  0.65],
           [ 0.5 ,  0.27],
           [ 0.5 , -0.27],
           [ 0.5 , -0.65]])
    """
    from scipy.fft import idct

    if whole_number("k", k) > whole_number("n", n):
        raise DtomoError(f"There are only {n} cosines on {n} points, not {k}.")
    return idct(np.eye(n, k), axis=0, norm="ortho")


def solve_in_basis(A: SmallMatrix, b: ArrayLike, basis: ArrayLike) -> np.ndarray:
    """The x with the least residual among the combinations of the columns of `basis`.

    For the basis W, that is x = W y with the y that minimises ‖A W y − b‖.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Operator
        The matrix, of shape (m, n). It is made dense, and may have up to 2²⁷ entries.
    b : array_like
        The data: m values in any shape.
    basis : array_like
        Of shape (n, k). Its columns need not be orthogonal.

    Returns
    -------
    numpy.ndarray
        The solution, as a vector of n values.

    Examples
    --------
    The constant that fits three numbers best is their mean.

    >>> import numpy as np
    >>> from dtomo import analysis
    >>> analysis.solve_in_basis(np.eye(3), [1, 2, 6], analysis.dct_basis(3, 1)).round(6)
    array([3., 3., 3.])
    """
    matrix = dense(A)
    rows, unknowns = matrix.shape
    vectors = finite_array("basis", basis)
    if vectors.ndim != 2 or len(vectors) != unknowns:
        raise DtomoError(f"basis must have the shape ({unknowns}, k), not {vectors.shape}.")
    weights, *_ = np.linalg.lstsq(matrix @ vectors, flat("b", b, rows), rcond=None)
    return vectors @ weights
