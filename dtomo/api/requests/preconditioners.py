"""The option `preconditioner` as an operator, which stands for the inverse of A."""

from typing import cast

import numpy as np

from dtomo.api.requests.fitting import as_operator
from dtomo.errors import DtomoError, one_of
from dtomo.operators import Operator
from dtomo.operators.matrix_sources import OperatorLike


def preconditioner_for(A: Operator, given: OperatorLike) -> Operator:
    """A vector is its diagonal, and "jacobi" is one over A's."""
    from scipy.sparse import diags_array

    if isinstance(given, str):
        one_of("preconditioner", given, ("jacobi",))
        given = 1 / _positive_diagonal(A)
    if np.ndim(cast(np.ndarray, given)) == 1:
        given = diags_array(np.asarray(given, float))
    P = as_operator(given)
    unknowns = A.shape[1]
    if P.shape != (unknowns, unknowns):
        raise DtomoError(f"The preconditioner has the shape {P.shape}, but A has {unknowns} unknowns.")
    return P


def _positive_diagonal(A: Operator) -> np.ndarray:
    parts = []
    first_row = 0
    for length, build in A.row_blocks():
        parts.append(build().to_scipy().diagonal(first_row))
        first_row += length
    diagonal = np.concatenate(parts)
    if (diagonal <= 0).any():
        raise DtomoError(
            "cg needs a positive definite matrix, and this one's diagonal is not positive. Use method='gmres'."
        )
    return diagonal
