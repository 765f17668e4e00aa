"""Filtered back-projection, as a method that has converged as soon as it starts."""

from dataclasses import dataclass, replace
from typing import Self

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator
from dtomo.operators.filtering import cost_in_products, filtered_backprojection, require_circular
from dtomo.options.solve_options import SolveOptions
from dtomo.rules.automatic import AutomaticStop
from dtomo.rules.stopping import Converged, Rule
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.method import LinearSystem, Method


@dataclass(frozen=True)
class State:
    x: Vector
    residual_norm: Scalar  # that of zero, since the true one would cost a projection


@dataclass(frozen=True)
class FBP(Method[State]):
    filter: str

    takes = {"filter"}
    stops = {"auto"}
    vectors = Vectors(x=1, b=3)
    semi_converges = False

    @classmethod
    def check_operator(cls, A: Operator) -> None:
        require_circular(A)

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        return replace(super().needs(A, options, given), products=cost_in_products(A), is_direct=True)

    @classmethod
    def slab_mode(cls, A: Operator, options: SolveOptions) -> SlabMode:
        return SlabMode("direct")

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        return cls(problem.A, problem.b, problem.options["filter"] or "ramp")

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        return AutomaticStop()

    def convergence(self, problem: LinearSystem) -> Rule:
        return Converged(self.rounding, "direct")

    def start(self, x0: Vector | None) -> State:
        return State(filtered_backprojection(self.A, self.b, self.filter), self.b.norm())

    def step(self, s: State, parameter: PerSystem) -> State:
        return s

    def progress(self, s: State) -> Scalar:
        return s.residual_norm * 0
