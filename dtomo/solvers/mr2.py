"""MR-II (Hanke, 1995): RRGMRES for a symmetric A, where each new direction needs only the two before it.

The short recurrence amplifies rounding, until A times a direction is no longer its image and x would be spoilt while
the residual seems to fall. So that growth is tracked, and the method starts afresh from its iterate in time.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.blocks.scalar import ratio
from dtomo.solvers.bases import Basis, combined, orthonormalised
from dtomo.solvers.solver import Problem, Solver, not_yet
from dtomo.solvers.square import require_symmetric, times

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
class MR2(Solver):
    @classmethod
    def prepare(cls, problem: Problem, **options: Any) -> Self:
        require_symmetric(problem, "mr2")
        return cls(problem.A, problem.b)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        residual, norm = reshape(residual, self.A.domain), residual.norm()
        gradient = times(self.A, residual)
        stretch, data_norm = gradient.norm() / norm, self.b.norm().maximum(norm)
        return State(x, residual, gradient, times(self.A, gradient), norm, data_norm, stretch, not_yet(stretch), norm)

    def step(self, s: State, parameter: None) -> State:
        if self._has_drifted(s):
            fresh = self.start(s.x)
            s = replace(fresh, gain=(s.begun_at - fresh.begun_at) / s.begun_at)
        image, column = orthonormalised(s.ahead, s.images)
        direction = combined(s.images[-1] if s.images else s.gradient, -column[:-1], s.directions) / column[-1]
        length, ahead = s.remainder.dot(image), times(self.A, image)
        residual, gradient = s.remainder - length * image, s.gradient - length * ahead
        norm, stretch = residual.norm(), ahead.norm().maximum(s.operator_norm)
        return replace(
            s,
            x=s.x + length * direction,
            remainder=residual,
            gradient=gradient,
            ahead=ahead,
            residual_norm=norm,
            operator_norm=stretch,
            slope=Scalar.of(np.sign, column[-1]) * gradient.norm() / (norm * stretch),
            directions=(*s.directions[-1:], direction),
            images=(*s.images[-1:], image),
            growth=(*s.growth[-1:], Scalar.of(_grown, column, *s.growth)),
        )

    def _has_drifted(self, s: State) -> bool:
        return any(np.any(abs(growth.value) * np.finfo(self.A.dtype).eps > MOST_DRIFT) for growth in s.growth)

    def progress(self, s: State) -> Scalar:
        # The slope is squared, because a null space creeps into the images as it falls to √ε.
        return Scalar.of(np.clip, s.gain, 0, Scalar.of(np.minimum, s.residual_norm / s.data_norm, s.slope * s.slope))


def _grown(column: np.ndarray, *growth: Any) -> Any:
    """Errors follow the images' own recurrence, for an eigenvalue of zero."""
    if not growth:
        return np.sign(column[-1])
    return -ratio(sum(weight * error for weight, error in zip(column[:-1], growth, strict=True)), column[-1])
