"""MR-II (Hanke, 1995): RRGMRES for a symmetric A, where each new direction needs only the two before it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.solvers.base import Problem, Solver, not_yet
from dtomo.solvers.bases import Basis, combined, orthonormalised
from dtomo.solvers.square import require_symmetric, times


@dataclass(frozen=True)
class State:
    x: Vector
    remainder: Vector  # the residual, cut like x
    directions: Basis
    images: Basis  # A times the directions, and orthonormal
    residual_norm: Scalar
    data_norm: Scalar
    grown: Scalar  # zero once the subspace has stopped growing


@dataclass(frozen=True)
class MR2(Solver):
    @classmethod
    def prepare(cls, problem: Problem, **options: Any) -> Self:
        require_symmetric(problem, "mr2")
        return cls(problem.A, problem.b)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        norm = residual.norm()
        return State(x, reshape(residual, self.A.domain), (), (), norm, self.b.norm().maximum(norm), not_yet(norm))

    def step(self, s: State, parameter: None) -> State:
        candidate = s.images[-1] if s.images else times(self.A, s.remainder)
        image, column = orthonormalised(times(self.A, candidate), s.images)
        direction = combined(candidate, -column[:-1], s.directions) / column[-1]
        length = s.remainder.dot(image)
        residual = s.remainder - length * image
        recent = (*s.directions[-1:], direction), (*s.images[-1:], image)
        return State(
            s.x + length * direction, residual, *recent, residual.norm(), s.data_norm, Scalar.of(np.sign, column[-1])
        )

    def progress(self, s: State) -> Scalar:
        return s.grown * s.residual_norm / s.data_norm
