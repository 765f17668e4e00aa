"""LSQR (Paige and Saunders, 1982): CGLS's iterates, from the bidiagonalisation and one rotation a step."""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.solvers.krylov.processes import Bidiagonalisation, hypot
from dtomo.solvers.krylov.tikhonov import LeastSquares
from dtomo.solvers.memory import Vectors
from dtomo.solvers.solver import least_squares_progress


@dataclass(frozen=True)
class State:
    x: Vector
    direction: Vector
    process: Bidiagonalisation
    pivot: Scalar  # the diagonal entry that the next rotation meets
    residual_norm: Scalar
    data_norm: Scalar
    operator_norm: Scalar


@dataclass(frozen=True)
class LSQR(LeastSquares[State]):
    vectors = Vectors(x=4, b=3)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        process = Bidiagonalisation.start(residual, keep=False).next_search(self.A)
        assert process.alpha is not None
        residual_norm = residual.norm()
        return State(
            x=x,
            direction=process.search[-1],
            process=process,
            pivot=process.alpha,
            residual_norm=residual_norm,
            data_norm=self.b.norm().maximum(residual_norm),
            operator_norm=process.alpha,
        )

    def step(self, s: State, parameter: PerSystem) -> State:
        process, column = s.process.next_image(self.A)
        process = process.next_search(self.A)
        assert process.alpha is not None
        alpha = process.alpha
        beta = column[-1]
        # The plane rotation that takes β, below the diagonal, to zero.
        rho = hypot(s.pivot, beta)
        cosine = s.pivot / rho
        sine = beta / rho
        return State(
            x=s.x + cosine * s.residual_norm / rho * s.direction,
            direction=process.search[-1] - sine * alpha / rho * s.direction,
            process=process,
            pivot=-cosine * alpha,
            residual_norm=sine * s.residual_norm,
            data_norm=s.data_norm,
            operator_norm=rho.maximum(s.operator_norm),
        )

    def progress(self, s: State) -> Scalar:
        gradient_norm = Scalar.of(np.abs, s.pivot) * s.residual_norm
        return least_squares_progress(gradient_norm, s.operator_norm, s.residual_norm, s.data_norm)
