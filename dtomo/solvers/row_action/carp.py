"""CARP (Gordon and Gordon, 2005): every subset runs Kaczmarz on a copy of x, and the copies are averaged."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.operators import Operator, Sweep
from dtomo.options.solve_options import SolveOptions
from dtomo.solvers.memory import Needs, Vectors
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.row_action.kaczmarz import Kaczmarz
from dtomo.solvers.row_action.sweeping import subset_count


@dataclass(frozen=True)
class CARP(Kaczmarz):
    subsets: list[tuple[Operator, Vector]]  # the rows of each, and their data
    share: Vector  # one over the number of subsets that touch each unknown

    takes = Kaczmarz.takes | {"subsets"}
    vectors = Vectors(x=3, b=4)

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        needs = super().needs(A, options, given)
        copies = Vectors(x=subset_count(A, options["subsets"]))
        return replace(needs, alive=needs.alive + copies, has_parallel_sweeps=True)

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        count = subset_count(problem.A, problem.options["subsets"])
        subsets = []
        for index in range(count):
            A, restrict = problem.A.subset(index, count)
            subsets.append((A, restrict(problem.b)))
        touching = reduce(add, (A.column_sums(0).map(np.sign) for A, _ in subsets))
        order = problem.options["order"] or "cyclic"
        return cls(problem.A, problem.b, problem.bounds, order, problem.seed, subsets, touching.reciprocal())

    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        inside = x.clip(self.bounds)
        # A subset leaves alone what it does not touch, so averaging the changes averages the right copies.
        changes = (self._swept(x, relaxation, passes, copy) - inside for copy in range(len(self.subsets)))
        return (inside + reduce(add, changes) * self.share).clip(self.bounds)

    def _swept(self, x: Vector, relaxation: float, passes: int, copy: int) -> Vector:
        A, b = self.subsets[copy]
        key: tuple[int, ...] = (self.seed, passes)  # as Kaczmarz's own, so that one subset gives its iterates
        if copy:
            key += (copy,)
        return A.sweep(x, b, Sweep(relaxation, self.direction(passes), self.bounds, key, copy))
