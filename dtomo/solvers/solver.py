"""What the driver needs of an iteration: a first state, a step, and a few numbers to judge it by."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, cast

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator

StateT = TypeVar("StateT")


class UsualState(Protocol):
    """What most states hold. A solver whose state does not overrides `solution` and `observe`."""

    x: Vector
    residual_norm: Scalar


@dataclass(frozen=True)
class Solver(ABC, Generic[StateT]):
    """Holds what stays the same through a run.

    All that changes is in the state, a frozen dataclass of Vectors and Scalars, which is also the checkpoint.
    """

    A: Operator
    b: Vector

    @abstractmethod
    def start(self, x0: Vector | None) -> StateT: ...

    @abstractmethod
    def step(self, s: StateT, parameter: PerSystem) -> StateT:
        """`parameter` is the relaxation or the strength that the driver chose. A method without one ignores it."""

    @abstractmethod
    def progress(self, s: StateT) -> Scalar:
        """The gradient or the last update, relative to its scale. At the rounding level the run has converged."""

    def observe(self, s: StateT) -> dict[str, Scalar]:
        """The numbers that the rules read, of a state that has been evaluated."""
        return {"residual_norm": cast(UsualState, s).residual_norm, "progress": self.progress(s)}

    def solution(self, s: StateT) -> Vector:
        return cast(UsualState, s).x

    def residual(self, s: StateT) -> Vector:
        if hasattr(s, "residual"):
            return s.residual
        return self.b - self.A @ self.solution(s)

    def origin(self, x0: Vector | None) -> tuple[Vector, Vector]:
        """The first iterate and its residual."""
        if x0 is None:
            return Vector.full(self.A.domain, 0), self.b
        return x0, self.b - self.A @ x0


def relative_change(new: Vector, old: Vector) -> Scalar:
    """Rounding keeps an iterate trembling by a few units in the last place, and that should count as one."""
    change = (new - old).norm()
    return change / (4 * new.norm() + change)


def least_squares_progress(
    gradient_norm: Scalar, operator_norm: Scalar, residual_norm: Scalar, data_norm: Scalar
) -> Scalar:
    """At the rounding level once the residual has gone, or is as orthogonal to the range as it can get.

    Rounding leaves a gradient of a few ε ‖A‖ ‖r‖. Against ‖b‖ alone a consistent system would stop with an error of
    ε times the square of its condition number. Where little of b can be fitted, ε ‖b‖ is below what rounding
    leaves, and a run that waited for that would blow up.
    """
    scale = Scalar.of(np.clip, data_norm, 16 * residual_norm, 100 * residual_norm)
    slope = gradient_norm / (scale * operator_norm)
    return Scalar.of(np.minimum, slope, residual_norm / data_norm)


def not_yet(like: Scalar) -> Scalar:
    """The progress before the first update: one, or zero where there is nothing to fit."""
    return Scalar.of(np.sign, like)
