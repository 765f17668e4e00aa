"""min ‖A x − b‖² + α² ‖L x‖², as the least-squares problem of [A; α L] and [b; 0]."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator
from dtomo.operators.composed import Stacked
from dtomo.solvers.solver import Problem, Solver


@dataclass(frozen=True)
class State:
    inner: Any
    alpha: float
    penalty2: Scalar  # ‖L x‖²


@dataclass(frozen=True)
class Tikhonov(Solver):
    """`method` solves the stacked problem. When the driver changes α it starts again from the iterate it has."""

    L: Operator
    method: type[Solver]
    first_alpha: float

    @classmethod
    def prepare(cls, problem: Problem, **options: Any) -> Self:
        return cls(problem.A, problem.b, **options)

    def _stacked(self, alpha: float) -> Solver:
        return self.method(Stacked(self.A, self.L, alpha), Vector.stack(self.b, Vector.full(self.L.range, 0)))

    def _at(self, inner: Any, alpha: float) -> State:
        return State(inner, alpha, (self.L @ self.A.as_image(inner.x)).norm2())

    def start(self, x0: Vector | None) -> State:
        return self._at(self._stacked(self.first_alpha).start(x0), self.first_alpha)

    def step(self, s: State, alpha: float) -> State:
        solver = self._stacked(alpha)
        return self._at(solver.step(s.inner if alpha == s.alpha else solver.start(s.inner.x), None), alpha)

    def progress(self, s: State) -> Scalar:
        return self._stacked(s.alpha).progress(s.inner)

    def observe(self, s: State) -> dict[str, Scalar]:
        whole = s.inner.residual_norm
        misfit = Scalar.of(np.maximum, whole * whole - s.alpha**2 * s.penalty2, 0).sqrt()
        return {"residual_norm": misfit, "progress": self.progress(s)}

    def solution(self, s: State) -> Vector:
        return s.inner.x
