"""LSQR (Paige and Saunders, 1982): CGLS's iterates, from the bidiagonalisation and one rotation a step."""

from dataclasses import dataclass

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.solvers.processes import Bidiagonalisation, hypot
from dtomo.solvers.solver import Solver, least_squares_progress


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
class LSQR(Solver):
    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        process, norm = Bidiagonalisation.start(residual, keep=False).next_search(self.A), residual.norm()
        assert process.alpha is not None
        return State(x, process.search[-1], process, process.alpha, norm, self.b.norm().maximum(norm), process.alpha)

    def step(self, s: State, parameter: None) -> State:
        process, column = s.process.next_image(self.A)
        process = process.next_search(self.A)
        assert process.alpha is not None
        alpha, beta = process.alpha, column[-1]
        rho = hypot(s.pivot, beta)
        cosine, sine = s.pivot / rho, beta / rho
        x = s.x + cosine * s.residual_norm / rho * s.direction
        direction = process.search[-1] - sine * alpha / rho * s.direction
        return State(
            x, direction, process, -cosine * alpha, sine * s.residual_norm, s.data_norm, rho.maximum(s.operator_norm)
        )

    def progress(self, s: State) -> Scalar:
        gradient_norm = Scalar.of(np.abs, s.pivot) * s.residual_norm
        return least_squares_progress(gradient_norm, s.operator_norm, s.residual_norm, s.data_norm)
