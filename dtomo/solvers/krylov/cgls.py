"""CGLS: conjugate gradients on AᵀA x = Aᵀb, without forming AᵀA.

Iterate k has the least residual in the Krylov subspace that Aᵀb, (AᵀA) Aᵀb, … (AᵀA)ᵏ⁻¹ Aᵀb span.
"""

from dataclasses import dataclass

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.solvers.krylov.tikhonov import LeastSquares
from dtomo.solvers.memory import Vectors
from dtomo.solvers.solver import least_squares_progress


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector  # b − A x
    gradient: Vector  # Aᵀ times the residual
    direction: Vector | None  # of the last step
    gradient_norm2: Scalar
    turn: Scalar | float  # how much of the last direction goes into the next
    residual_norm: Scalar
    data_norm: Scalar
    operator_norm2: Scalar  # a lower bound, which grows as the run learns A


@dataclass(frozen=True)
class CGLS(LeastSquares[State]):
    vectors = Vectors(x=3, b=3)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        gradient = self.A.T @ residual
        residual_norm = residual.norm()
        gradient_norm2 = gradient.norm2()
        return State(
            x=x,
            residual=residual,
            gradient=gradient,
            direction=None,
            gradient_norm2=gradient_norm2,
            turn=0.0,
            residual_norm=residual_norm,
            data_norm=self.b.norm().maximum(residual_norm),
            operator_norm2=gradient_norm2 / (residual_norm * residual_norm),
        )

    def step(self, s: State, parameter: PerSystem) -> State:
        # The direction is formed here and not at the end of the last step, so that it shares the product's task.
        direction = s.gradient
        if s.direction is not None:
            direction = s.gradient + s.direction * s.turn
        image = self.A @ direction
        length = s.gradient_norm2 / image.norm2()
        x = s.x + length * direction
        residual = s.residual - length * image
        gradient = self.A.T @ residual
        gradient_norm2 = gradient.norm2()
        return State(
            x=x,
            residual=residual,
            gradient=gradient,
            direction=direction,
            gradient_norm2=gradient_norm2,
            turn=gradient_norm2 / s.gradient_norm2,
            residual_norm=residual.norm(),
            data_norm=s.data_norm,
            operator_norm2=(1 / length).maximum(s.operator_norm2),
        )

    def progress(self, s: State) -> Scalar:
        return least_squares_progress(s.gradient_norm2.sqrt(), s.operator_norm2.sqrt(), s.residual_norm, s.data_norm)
