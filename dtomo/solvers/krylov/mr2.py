"""MR-II (Hanke, 1995): RRGMRES for a symmetric A, where each new direction needs only the two before it.

The short recurrence amplifies rounding, until A times a direction is no longer its image and x would be spoilt while
the residual seems to fall. So that growth is tracked, and the method starts afresh from its iterate in time.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.blocks.scalar import ratio
from dtomo.solvers.krylov.bases import Basis, combined, orthonormalised
from dtomo.solvers.krylov.square import require_symmetric, times
from dtomo.solvers.memory import Vectors
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import not_yet

MOST_DRIFT = 0.03


@dataclass(frozen=True)
class State:
    x: Vector
    remainder: Vector  # the residual, cut like x
    gradient: Vector  # A times the residual
    ahead: Vector  # A times the last image
    residual_norm: Scalar
    data_norm: Scalar
    operator_norm: Scalar
    slope: Scalar  # ‖A r‖ / (‖A‖ ‖r‖), or zero once the subspace has stopped growing
    begun_at: Scalar  # the residual's norm at the last start
    directions: Basis = ()
    images: Basis = ()  # A times the directions, and orthonormal
    growth: tuple[Scalar, ...] = ()  # of rounding errors, in each of the directions
    gain: Scalar | float = 1.0  # the share of the residual that went between the last two starts


@dataclass(frozen=True)
class MR2(Method[State]):
    vectors = Vectors(x=10, b=1)
    pace = 2

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        require_symmetric(problem, "mr2")
        return cls(problem.A, problem.b)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        residual_norm = residual.norm()
        residual = reshape(residual, self.A.domain)
        gradient = times(self.A, residual)
        operator_norm = gradient.norm() / residual_norm
        return State(
            x=x,
            remainder=residual,
            gradient=gradient,
            ahead=times(self.A, gradient),
            residual_norm=residual_norm,
            data_norm=self.b.norm().maximum(residual_norm),
            operator_norm=operator_norm,
            slope=not_yet(operator_norm),
            begun_at=residual_norm,
        )

    def step(self, s: State, parameter: PerSystem) -> State:
        if self._has_drifted(s):
            fresh = self.start(s.x)
            s = replace(fresh, gain=(s.begun_at - fresh.begun_at) / s.begun_at)
        # The next image, and by the same combination the direction that A takes to it.
        image, column = orthonormalised(s.ahead, s.images)
        source = s.images[-1] if s.images else s.gradient
        direction = combined(source, -column[:-1], s.directions) / column[-1]

        length = s.remainder.dot(image)
        ahead = times(self.A, image)
        residual = s.remainder - length * image
        gradient = s.gradient - length * ahead
        residual_norm = residual.norm()
        operator_norm = ahead.norm().maximum(s.operator_norm)
        return replace(
            s,
            x=s.x + length * direction,
            remainder=residual,
            gradient=gradient,
            ahead=ahead,
            residual_norm=residual_norm,
            operator_norm=operator_norm,
            slope=Scalar.of(np.sign, column[-1]) * gradient.norm() / (residual_norm * operator_norm),
            directions=(*s.directions[-1:], direction),
            images=(*s.images[-1:], image),
            growth=(*s.growth[-1:], Scalar.of(_grown, column, *s.growth)),
        )

    def _has_drifted(self, s: State) -> bool:
        return any(np.any(abs(growth.value) * self.rounding > MOST_DRIFT) for growth in s.growth)

    def progress(self, s: State) -> Scalar:
        # The slope is squared, because a null space creeps into the images as it falls to √ε.
        left = Scalar.of(np.minimum, s.residual_norm / s.data_norm, s.slope * s.slope)
        return Scalar.of(np.clip, s.gain, 0, left)


def _grown(column: np.ndarray, *growth: PerSystem) -> PerSystem:
    """Errors follow the images' own recurrence, for an eigenvalue of zero."""
    if not growth:
        return np.sign(column[-1])
    inherited = sum(weight * error for weight, error in zip(column[:-1], growth, strict=True))
    return -ratio(inherited, column[-1])
