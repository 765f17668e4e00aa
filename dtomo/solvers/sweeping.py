"""What the row-action methods share: an iteration is one pass over the rows, and the residual is taken after it."""

from abc import abstractmethod
from dataclasses import dataclass

from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator
from dtomo.solvers.solver import Bounds, Solver, not_yet, relative_change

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
class Sweeping(Solver):
    bounds: Bounds

    @abstractmethod
    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector: ...

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        return State(x, residual, residual.norm(), not_yet(residual.norm2()), 0)

    def step(self, s: State, relaxation: float) -> State:
        x = self.sweep(s.x, relaxation, s.passes)
        residual = self.b - self.A @ x
        return State(x, residual, residual.norm(), relative_change(x, s.x), s.passes + 1)

    def progress(self, s: State) -> Scalar:
        return s.change


def subset_count(A: Operator, subsets: int | None) -> int:
    """A subset cannot be less than a view."""
    return min(subsets or max(1, min(DEFAULT_SUBSETS, A.views // FEWEST_VIEWS_A_SUBSET)), A.views)
