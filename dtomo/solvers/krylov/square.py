"""For the methods that feed A its own output."""

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.random import normal
from dtomo.blocks.regions import reshape
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.solvers.method import LinearSystem


def times(A: Operator, x: Vector) -> Vector:
    """A x, cut like x."""
    return reshape(A @ x, A.domain)


def require_square(problem: LinearSystem, method: str, instead: str = "lsqr") -> None:
    """`instead` is the method to suggest."""
    A = problem.A
    m, n = A.shape
    if m != n or A.domain.lane_axis != A.range.lane_axis:
        raise DtomoError(
            f"{method} needs a square matrix, and this operator is {m}×{n}: {A!r}. Use method='{instead}'."
        )


def require_symmetric(problem: LinearSystem, method: str) -> None:
    """Tests ⟨A u, v⟩ = ⟨u, A v⟩ on random vectors, which a matrix that is not symmetric all but never passes."""
    require_square(problem, method)
    A = problem.A
    u = normal(A.domain, (problem.seed, 1))
    v = normal(A.domain, (problem.seed, 2))
    Au = times(A, u)
    Av = times(A, v)
    asymmetry = problem.evaluate((Au.dot(v) - u.dot(Av)) / (Au.norm() + Av.norm()))
    tolerance = np.finfo(A.dtype).eps ** 0.4  # far above rounding, and far below a true asymmetry
    if np.max(np.abs(asymmetry.value)) > tolerance:
        raise DtomoError(f"{method} needs a symmetric matrix, and this one is not. Use method='gmres' or 'rrgmres'.")
