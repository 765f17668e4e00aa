"""Conjugate gradients, for a symmetric positive definite A. Each iterate has the least error in the A-norm."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.solvers.krylov.square import require_symmetric, times
from dtomo.solvers.memory import Vectors
from dtomo.solvers.method import LinearSystem, Method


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
class CG(Method[State]):
    """The `preconditioner` P stands for the inverse of A, as SciPy's `M` does."""

    preconditioner: Operator | None = None

    takes = {"x0", "preconditioner"}
    vectors = Vectors(x=5, b=1)
    pace = 2
    growth_limit = 1e12  # its residual may rise by the root of the condition number, and recover

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        require_symmetric(problem, "cg")
        return cls(problem.A, problem.b, problem.preconditioner)

    def may_fit_the_noise(self, problem: LinearSystem) -> bool:
        return False  # it is for well-posed systems, and its residual may rise as x grows

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        residual = reshape(residual, self.A.domain)
        direction = self._preconditioned(residual)
        residual_norm = residual.norm()
        return State(
            x=x,
            remainder=residual,
            direction=direction,
            energy=residual.dot(direction),
            curvature=residual_norm,  # any number that is not negative
            residual_norm=residual_norm,
            data_norm=self.b.norm().maximum(residual_norm),
        )

    def step(self, s: State, parameter: PerSystem) -> State:
        image = times(self.A, s.direction)
        curvature = s.direction.dot(image)
        length = s.energy / curvature
        residual = s.remainder - length * image
        preconditioned = self._preconditioned(residual)
        energy = residual.dot(preconditioned)
        direction = preconditioned + energy / s.energy * s.direction
        residual_norm = energy.sqrt() if self.preconditioner is None else residual.norm()
        return State(s.x + length * s.direction, residual, direction, energy, curvature, residual_norm, s.data_norm)

    def _preconditioned(self, residual: Vector) -> Vector:
        P = self.preconditioner
        if P is None:
            return residual
        return reshape(P @ reshape(residual, P.domain), residual.space)

    def progress(self, s: State) -> Scalar:
        return s.residual_norm / s.data_norm

    def observe(self, s: State) -> dict[str, Scalar]:
        is_above_rounding = self.progress(s).value > self.rounding**0.5
        if np.any((s.curvature.value < 0) & is_above_rounding):
            raise DtomoError("cg needs a positive definite matrix, and this one is not. Use method='mr2' or 'gmres'.")
        return super().observe(s)
