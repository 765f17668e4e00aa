"""What the row-action methods share: an iteration is one pass over the rows, and the residual is taken after it."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from dtomo.array_types import PerSystem
from dtomo.blocks import Bounds, Scalar, Vector
from dtomo.operators import Operator
from dtomo.options.solve_options import SolveOptions
from dtomo.rules import Schedule
from dtomo.rules.relaxation import Fixed
from dtomo.rules.stopping import Converged, Rule
from dtomo.solvers.gradient.simultaneous import RELAXED_SLACK
from dtomo.solvers.memory import Needs, Vectors
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import not_yet, relative_change

DEFAULT_SUBSETS = 10
FEWEST_VIEWS_A_SUBSET = 3  # with fewer, the iterates circle far above the noise level


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    residual_norm: Scalar
    change: Scalar
    passes: int


@dataclass(frozen=True)
class Sweeping(Method[State]):
    bounds: Bounds | None

    takes = {"x0", "relaxation", "bounds", "approximation"}

    @abstractmethod
    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        """`x` after one more pass. `passes` counts those before it."""

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        return replace(super().needs(A, options, given), products=3)  # two for the pass, and one for the residual

    def schedule(self, problem: LinearSystem) -> Schedule:
        relaxation = problem.options["relaxation"]
        if isinstance(relaxation, float):
            return Fixed(relaxation)
        return Fixed(1.0)

    def convergence(self, problem: LinearSystem) -> Rule:
        return Converged(self.rounding, slack=RELAXED_SLACK)

    def remedy(self, options: SolveOptions) -> str:
        if options["relaxation"] == "auto":
            return "Subsets with weights of their own need not converge. Use fewer subsets, or method='sirt'."
        return super().remedy(options)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        return State(x, residual, residual.norm(), not_yet(residual.norm2()), passes=0)

    def step(self, s: State, relaxation: PerSystem) -> State:
        x = self.sweep(s.x, float(relaxation), s.passes)
        residual = self.b - self.A @ x
        return State(x, residual, residual.norm(), relative_change(x, s.x), s.passes + 1)

    def progress(self, s: State) -> Scalar:
        return s.change


def subset_count(A: Operator, subsets: int | None) -> int:
    if subsets is None:
        subsets = max(1, min(DEFAULT_SUBSETS, A.views // FEWEST_VIEWS_A_SUBSET))
    return min(subsets, A.views)  # a subset cannot be less than a view
