"""What a driver needs of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator

Bounds = tuple[Any, Any] | None


@dataclass(frozen=True)
class Problem:
    """A x = b. `evaluate` turns described work into values, for a method whose set-up takes several rounds."""

    A: Operator
    b: Vector
    evaluate: Callable[[Any], Any]
    bounds: Bounds = None
    seed: int = 0


@dataclass(frozen=True)
class Solver(ABC):
    """Holds what stays the same through a run. All that changes is in the state, which is also the checkpoint.

    A state is a dataclass of Vectors and Scalars with at least `x` and `residual_norm`.
    """

    A: Operator
    b: Vector

    growth_limit: ClassVar[float] = 100  # a residual that has grown by this much is diverging

    @classmethod
    def prepare(cls, problem: Problem, **options: Any) -> Self:
        return cls(problem.A, problem.b, **options)

    @abstractmethod
    def start(self, x0: Vector | None) -> Any: ...

    @abstractmethod
    def step(self, state: Any, parameter: Any) -> Any:
        """`parameter` is the relaxation or the strength that the driver chose, for a method that has one."""

    @abstractmethod
    def progress(self, state: Any) -> Scalar:
        """The gradient or the last update, relative to its scale. At the rounding level the run has converged."""

    def observe(self, state: Any) -> dict[str, Scalar]:
        """The numbers that the rules read, of a state that has been evaluated."""
        return {"residual_norm": state.residual_norm, "progress": self.progress(state)}

    def solution(self, state: Any) -> Vector:
        return state.x

    def residual(self, state: Any) -> Vector:
        return state.residual if hasattr(state, "residual") else self.b - self.A @ self.solution(state)

    def origin(self, x0: Vector | None) -> tuple[Vector, Vector]:
        """The first iterate and its residual."""
        return (Vector.full(self.A.domain, 0), self.b) if x0 is None else (x0, self.b - self.A @ x0)


def relative_change(new: Vector, old: Vector) -> Scalar:
    """Rounding keeps an iterate trembling by a few units in the last place, and that should count as one."""
    change = (new - old).norm()
    return change / (4 * new.norm() + change)


def least_squares_progress(
    gradient_norm: Scalar, operator_norm: Any, residual_norm: Scalar, data_norm: Scalar
) -> Scalar:
    """At the rounding level once the residual has gone, or is as orthogonal to the range as it can get.

    Rounding leaves a gradient of a few ε ‖A‖ ‖r‖. Against ‖b‖ alone a consistent system would stop with an error of
    ε times the square of its condition number.
    """
    scale = Scalar.of(np.minimum, data_norm, 100 * residual_norm)
    return Scalar.of(np.minimum, gradient_norm / (scale * operator_norm), residual_norm / data_norm)


def not_yet(like: Scalar) -> Scalar:
    """The progress before the first update: one, or zero where there is nothing to fit."""
    return Scalar.of(np.sign, like)
