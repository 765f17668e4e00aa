"""The vectors that a Krylov method builds its iterates of."""

import numpy as np
from numpy.typing import ArrayLike

from dtomo.analysis.study import Study
from dtomo.errors import DtomoError, one_of, whole_number
from dtomo.operators.matrix_sources import OperatorLike
from dtomo.solvers.krylov.subspace import Subspace

# For each subspace, the method that keeps its basis.
KEEPERS = {"cgls": "lbas", "lsqr": "lbas", "gmres": "gmres", "rrgmres": "rrgmres"}


def krylov_basis(A: OperatorLike, b: ArrayLike, k: int, *, method: str = "cgls") -> np.ndarray:
    """An orthonormal basis of the Krylov subspace in which iterate k of a method has the least residual.

    Parameters
    ----------
    A : matrix, LinearOperator or Operator
        A small system's matrix. Only its products are used.
    b : array_like
        Its data.
    k : int
        How many vectors to build.
    method : {"cgls", "lsqr", "gmres", "rrgmres"}, default "cgls"
        The subspace of the first two is spanned by Aᵀb, (AᵀA) Aᵀb, …, that of "gmres" by b, A b, …, and that of
        "rrgmres" by A b, A² b, ….

    Returns
    -------
    numpy.ndarray
        Of shape (n, k), as `solve_in_basis` takes it. The first j columns span the subspace of iterate j.

    Examples
    --------
    >>> import numpy as np
    >>> from dtomo import analysis, problems
    >>> A, b, x = problems.gravity(32)
    >>> basis = analysis.krylov_basis(A, b, 3)
    >>> np.allclose(analysis.solve_in_basis(A, b, basis), analysis.iterates(A, b, 3)[-1])
    True
    """
    study = Study(A, b, {"method": KEEPERS[one_of("method", method, KEEPERS)]})
    solver = study.method
    assert isinstance(solver, Subspace)
    process, _ = solver.begin(solver.b)
    columns: list[np.ndarray] = []
    for _ in range(whole_number("k", k)):
        process, _ = study.executor.evaluate(process.expand(solver.A))
        column = study.executor.to_numpy(process.search[-1]).ravel()
        if not column.any():
            raise DtomoError(f"k is {k}, but this Krylov subspace has only {len(columns)} dimensions above rounding.")
        columns.append(column)
    return np.column_stack(columns)
