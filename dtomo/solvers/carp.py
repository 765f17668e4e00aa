"""CARP (Gordon and Gordon, 2005): every subset runs Kaczmarz on a copy of x, and the copies are averaged."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.operators import Operator, Sweep
from dtomo.solvers.kaczmarz import direction
from dtomo.solvers.solver import Problem
from dtomo.solvers.sweeping import Sweeping, subset_count


@dataclass(frozen=True)
class CARP(Sweeping):
    subsets: list[tuple[Operator, Vector]]
    share: Vector  # one over the number of subsets that touch each unknown
    order: str
    seed: int

    @classmethod
    def prepare(cls, problem: Problem, subsets: int | None = None, order: str = "cyclic", **options: Any) -> Self:
        count = subset_count(problem.A, subsets)
        parts = [problem.A.subset(index, count) for index in range(count)]
        touching = reduce(add, (A.column_sums(0).map(np.sign) for A, _ in parts))
        systems = [(A, restrict(problem.b)) for A, restrict in parts]
        return cls(problem.A, problem.b, problem.bounds, systems, touching.reciprocal(), order, problem.seed)

    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        way, inside = direction(self.order, passes), x.clip(self.bounds)
        # A subset leaves alone what it does not touch, so averaging the changes averages the right copies.
        changes = (
            A.sweep(x, b, Sweep(relaxation, way, self.bounds, (self.seed, passes, copy)[: 3 if copy else 2], copy))
            - inside
            for copy, (A, b) in enumerate(self.subsets)
        )
        return (inside + reduce(add, changes) * self.share).clip(self.bounds)
