"""Conjugate gradients, for a symmetric positive definite A. Each iterate has the least error in the A-norm."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.solvers.solver import Problem, Solver
from dtomo.solvers.square import require_symmetric, times


@dataclass(frozen=True)
class State:
    x: Vector
    remainder: Vector  # the residual, cut like x
    direction: Vector
    energy: Scalar  # rᵀ P r
    curvature: Scalar  # pᵀ A p, of the last step
    residual_norm: Scalar
    data_norm: Scalar


@dataclass(frozen=True)
class CG(Solver):
    """`preconditioner` stands for the inverse of A, as SciPy's `M` does."""

    preconditioner: Operator | None = None

    growth_limit: ClassVar[float] = 1e12  # its residual may rise by the root of the condition number, and recover

    @classmethod
    def prepare(cls, problem: Problem, **options: Any) -> Self:
        require_symmetric(problem, "cg")
        return cls(problem.A, problem.b, **options)

    def _preconditioned(self, residual: Vector) -> Vector:
        P = self.preconditioner
        return residual if P is None else reshape(P @ reshape(residual, P.domain), residual.space)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        residual = reshape(residual, self.A.domain)
        direction, norm = self._preconditioned(residual), residual.norm()
        return State(x, residual, direction, residual.dot(direction), norm, norm, self.b.norm().maximum(norm))

    def step(self, s: State, parameter: None) -> State:
        image = times(self.A, s.direction)
        curvature = s.direction.dot(image)
        length = s.energy / curvature
        residual = s.remainder - length * image
        preconditioned = self._preconditioned(residual)
        energy = residual.dot(preconditioned)
        direction = preconditioned + energy / s.energy * s.direction
        norm = energy.sqrt() if self.preconditioner is None else residual.norm()
        return State(s.x + length * s.direction, residual, direction, energy, curvature, norm, s.data_norm)

    def progress(self, s: State) -> Scalar:
        return s.residual_norm / s.data_norm

    def observe(self, s: State) -> dict[str, Scalar]:
        if np.any((s.curvature.value < 0) & (self.progress(s).value > np.finfo(self.A.dtype).eps ** 0.5)):
            raise DtomoError("cg needs a positive definite matrix, and this one is not. Use method='mr2' or 'gmres'.")
        return super().observe(s)
