"""Kaczmarz's method, or ART: project x onto the hyperplane of one row after another."""

from dataclasses import dataclass
from typing import Any, Self

from dtomo.blocks import Vector
from dtomo.operators import Sweep
from dtomo.solvers.solver import Problem
from dtomo.solvers.sweeping import Sweeping

ORDERS = ("cyclic", "symmetric", "random")


@dataclass(frozen=True)
class Kaczmarz(Sweeping):
    order: str
    seed: int

    @classmethod
    def prepare(cls, problem: Problem, order: str = "cyclic", **options: Any) -> Self:
        return cls(problem.A, problem.b, problem.bounds, order, problem.seed)

    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        return self.A.sweep(
            x, self.b, Sweep(relaxation, direction(self.order, passes), self.bounds, (self.seed, passes))
        )


def direction(order: str, passes: int) -> str:
    if order == "symmetric":
        return "backward" if passes % 2 else "forward"
    return "random" if order == "random" else "forward"
