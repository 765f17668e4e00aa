"""Kaczmarz's method, or ART: project x onto the hyperplane of one row after another.

For row aᵢ that is x ← x + λ (bᵢ − aᵢᵀx) / ‖aᵢ‖² · aᵢ.
"""

from dataclasses import dataclass, replace
from typing import Self

from dtomo.blocks import Vector
from dtomo.operators import Operator, Sweep
from dtomo.options.solve_options import SolveOptions
from dtomo.solvers.memory import Needs, Vectors
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.row_action.sweeping import Sweeping


@dataclass(frozen=True)
class Kaczmarz(Sweeping):
    order: str
    seed: int

    takes = Sweeping.takes | {"order"}
    vectors = Vectors(x=3, b=3)

    @classmethod
    def why_it_needs_rows(cls, options: SolveOptions) -> str:
        return "it takes one row of A at a time"

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        # Only in a stack of independent slices does a row stay inside one block of x.
        has_independent_slabs = A.domain.lane_axis is not None and not A.transient_bytes
        return replace(super().needs(A, options, given), sweeps_all_of_x=not has_independent_slabs)

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        return cls(problem.A, problem.b, problem.bounds, problem.options["order"] or "cyclic", problem.seed)

    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        sweep = Sweep(relaxation, self.direction(passes), self.bounds, key=(self.seed, passes))
        return self.A.sweep(x, self.b, sweep)

    def direction(self, passes: int) -> str:
        if self.order == "random":
            return "random"
        if self.order == "symmetric" and passes % 2:
            return "backward"
        return "forward"
