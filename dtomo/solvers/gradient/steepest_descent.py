"""Steepest descent on ‖A x − b‖², with the best step along each gradient."""

from dataclasses import dataclass

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.solvers.memory import Vectors
from dtomo.solvers.method import Method
from dtomo.solvers.solver import not_yet, relative_change


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    residual_norm: Scalar
    change: Scalar


@dataclass(frozen=True)
class SteepestDescent(Method[State]):
    takes = {"x0", "weights", "mask"}  # of the options that not all methods have
    vectors = Vectors(x=3, b=3)  # that are alive at once

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        return State(x, residual, residual.norm(), not_yet(residual.norm()))

    def step(self, s: State, parameter: PerSystem) -> State:
        gradient = self.A.T @ s.residual
        image = self.A @ gradient
        length = gradient.norm2() / image.norm2()
        x = s.x + length * gradient
        residual = s.residual - length * image
        return State(x, residual, residual.norm(), relative_change(x, s.x))

    def progress(self, s: State) -> Scalar:
        return s.change
