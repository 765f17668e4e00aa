"""Filtered back-projection as a method that has converged as soon as it starts."""

from dataclasses import dataclass

from dtomo.blocks import Scalar, Vector
from dtomo.operators.filtering import filtered_backprojection
from dtomo.solvers.solver import Solver


@dataclass(frozen=True)
class State:
    x: Vector
    residual_norm: Scalar


@dataclass(frozen=True)
class FBP(Solver):
    filter: str = "ramp"

    def start(self, x0: Vector | None) -> State:
        return State(filtered_backprojection(self.A, self.b, self.filter), self.b.norm())

    def step(self, s: State, parameter: None) -> State:
        return s

    def progress(self, s: State) -> Scalar:
        return s.residual_norm * 0
