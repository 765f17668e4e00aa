"""Conjugate gradients on AᵀA x = Aᵀb, without forming AᵀA."""

from dataclasses import dataclass

from dtomo.blocks import Scalar, Vector
from dtomo.solvers.solver import Solver, least_squares_progress


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    gradient: Vector
    direction: Vector | None  # of the last step
    gradient_norm2: Scalar
    turn: Scalar | float  # how much of the last direction goes into the next
    residual_norm: Scalar
    data_norm: Scalar
    operator_norm2: Scalar  # a lower bound, which grows as the run learns A


@dataclass(frozen=True)
class CGLS(Solver):
    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        gradient, norm = self.A.T @ residual, residual.norm()
        gradient_norm2 = gradient.norm2()
        stretch = gradient_norm2 / (norm * norm)
        return State(x, residual, gradient, None, gradient_norm2, 0.0, norm, self.b.norm().maximum(norm), stretch)

    def step(self, s: State, parameter: None) -> State:
        # The direction is formed here and not at the end of the last step, so that it shares the product's task.
        direction = s.gradient if s.direction is None else s.gradient + s.direction * s.turn
        image = self.A @ direction
        length = s.gradient_norm2 / image.norm2()
        x = s.x + length * direction
        residual = s.residual - length * image
        gradient = self.A.T @ residual
        gradient_norm2 = gradient.norm2()
        turn = gradient_norm2 / s.gradient_norm2
        stretch = (1 / length).maximum(s.operator_norm2)
        return State(x, residual, gradient, direction, gradient_norm2, turn, residual.norm(), s.data_norm, stretch)

    def progress(self, s: State) -> Scalar:
        return least_squares_progress(s.gradient_norm2.sqrt(), s.operator_norm2.sqrt(), s.residual_norm, s.data_norm)
