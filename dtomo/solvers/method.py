"""What makes a solver a method that users can name: all that the rest of dtomo needs to know about it."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Bounds, Evaluate, Vector
from dtomo.operators import Operator
from dtomo.options.solve_options import SolveOptions
from dtomo.rules import Schedule
from dtomo.rules.automatic import AutomaticStop, NoiseLevel, at_the_noise_level
from dtomo.rules.stopping import After, Converged, Plateau, Rule
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.solver import Solver, StateT
from dtomo.solvers.tuning import UNTUNED, Tuning


@dataclass(frozen=True)
class LinearSystem:
    """A x = b, with the checked options. Those that are arrays have been loaded, and have fields of their own.

    `evaluate` turns described work into values, for a method whose set-up takes several rounds.
    """

    A: Operator
    b: Vector
    evaluate: Evaluate
    options: SolveOptions
    level: NoiseLevel
    bounds: Bounds | None = None
    augment: Sequence[Vector] = ()
    preconditioner: Operator | None = None
    tuning: Tuning = UNTUNED
    regularizer: Operator | None = None  # the user's own L

    @property
    def seed(self) -> int:
        return self.options["seed"]


@dataclass(frozen=True)
class Method(Solver[StateT]):
    """A subclass writes `start`, `step` and `progress`, and overrides whatever below does not suit it."""

    # The options. One that only other methods list in `takes` is an error for this one.
    takes: ClassVar[Set[str]] = {"x0"}
    stops: ClassVar[Set[str]] = {"auto", "discrepancy", "ncp"}
    relaxations: ClassVar[Set[str]] = {"auto"}  # by name, beside a number

    # The memory.
    vectors: ClassVar[Vectors] = Vectors(x=4, b=4)

    # The defaults of a run.
    parameter: ClassVar[str] = "relaxation"  # what the history calls the schedule's values
    max_iterations: ClassVar[int] = 10_000
    pace: ClassVar[int] = 1  # the detail that it resolves grows as the iterations to this power
    growth_limit: ClassVar[float] = 100  # a residual that has grown by this much is diverging
    semi_converges: ClassVar[bool] = True  # only stopping regularises it, so its iterates are worth a study

    @classmethod
    def check(cls, options: SolveOptions) -> SolveOptions:
        """Refuse options that do not go together, and return those to use."""
        return options

    @classmethod
    def check_operator(cls, A: Operator) -> None:
        """Refuse an operator that the method cannot work with, before anything is started."""

    @classmethod
    def why_it_needs_rows(cls, options: SolveOptions) -> str | None:
        """None if whole products with A, and the sums of its rows and columns, are all that it needs."""
        if options["approximation"]:
            return "its approximation replaces each entry of A"
        return None

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        """`given` counts the arrays that the user gave, such as weights."""
        vectors = cls.vectors + given
        return Needs(alive=vectors, in_a_task=vectors)

    @classmethod
    def slab_mode(cls, A: Operator, options: SolveOptions) -> SlabMode | None:
        """How it can solve each slab of a scan by itself, or None if every step needs the whole volume."""
        return None

    @classmethod
    def asks_the_pilot(cls, A: Operator, options: SolveOptions) -> Literal["stop", "strength"] | None:
        """What it wants decided beforehand, on a few rows of a circular scan."""
        return None

    @classmethod
    def prepare(cls, problem: LinearSystem) -> "Method[Any]":
        """The solver for a problem, with whatever it computes once."""
        return cls(problem.A, problem.b)

    def schedule(self, problem: LinearSystem) -> Schedule | None:
        """What chooses the parameter of each step, if there is one."""
        return None

    def largest_relaxation(self) -> float:
        """Beyond this, a method that takes a relaxation diverges."""
        return 2.0

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        """What stop="auto" means."""
        has_our_start = problem.tuning.start_blur is not None  # which is blurred for a step to sharpen it
        stop = at_the_noise_level(problem.level, data_norm, self.pace, fewest_steps=int(has_our_start))
        if problem.tuning.iterations is None:
            return stop
        rules = [] if problem.tuning.replaces_the_level else stop.rules
        if problem.tuning.has_seen_a_turn:  # which says more than a residual that levels off
            rules = [rule for rule in rules if not isinstance(rule, Plateau)]
        return replace(stop, rules=[*rules, After(problem.tuning.iterations, "plateau")])

    def may_fit_the_noise(self, problem: LinearSystem) -> bool:
        """Whether nothing regularises the run, although the user has left its stop to us."""
        return self.semi_converges and problem.options["stop"] == "auto" and problem.level.noise.norm is None

    def convergence(self, problem: LinearSystem) -> Rule:
        """When no further step can change the iterate. It holds whatever the stop."""
        return Converged(self.rounding)

    def remedy(self, options: SolveOptions) -> str:
        """What to tell a user whose run has diverged."""
        if options["relaxation"] != "auto":
            return "Use a smaller relaxation, or leave it at auto."
        if options["spectral_radius"] is not None:
            return "Is spectral_radius too small?"
        return "Is A.T the transpose of A?"

    @property
    def rounding(self) -> float:
        return float(np.finfo(self.A.dtype).eps)
