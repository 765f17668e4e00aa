"""x ← clip(x + λ T Aᵀ M r): what Landweber, Cimmino, CAV, DROP and SIRT share. They differ in the diagonal T and M.

Each takes M from the rows without the user's weights, `A.reweighted(0)`, or it would divide those out again.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

from dtomo.array_types import PerSystem
from dtomo.blocks import Bounds, Scalar, Space, Vector
from dtomo.operators import Operator
from dtomo.operators.linear_operator import spread
from dtomo.options.solve_options import RELAXATIONS, SolveOptions
from dtomo.rules import Schedule
from dtomo.rules.relaxation import for_simultaneous
from dtomo.rules.stopping import Converged, Rule
from dtomo.solvers.gradient.spectral_radius import Diagonal, spectral_radius
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import not_yet, relative_change

RELAXED_SLACK = 16  # over-relaxation amplifies rounding, by up to this


class Weights(NamedTuple):
    T: Diagonal  # for each column of A
    M: Diagonal  # for each row


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    direction: Vector  # T Aᵀ M r
    residual_norm: Scalar
    weighted_norm2: Scalar  # rᵀ M r
    descent: Scalar  # gᵀ T g, for g = Aᵀ M r
    change: Scalar


@dataclass(frozen=True)
class Simultaneous(Method[State]):
    T: Diagonal
    M: Diagonal
    bounds: Bounds | None
    spectral_radius: float | None
    largest_M: Scalar | float

    takes = {"x0", "relaxation", "bounds", "weights", "mask"}
    stops = Method.stops | {"monotone"}
    relaxations = set(RELAXATIONS)
    vectors = Vectors(x=3, b=3)
    known_radius: ClassVar[float | None] = None  # of T AᵀM A, if it is the same for every A

    @staticmethod
    @abstractmethod
    def weights(A: Operator, rows: int) -> Weights:
        """`A` may hold one slice that stands for all. `rows` counts those of all."""

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        needs = super().needs(A, options, given)
        return replace(needs, alive=needs.alive + Vectors(x=A.thin_share))  # for T

    @classmethod
    def slab_mode(cls, A: Operator, options: SolveOptions) -> SlabMode | None:
        """Each slab must take the whole volume's step, which a line search or a radius of its own would spoil."""
        relaxation = options["relaxation"]
        if relaxation == "line":
            return None
        is_weighted = options["weights"] is not None or options["mask"] is not None
        slices_are_alike = A.thin().domain.shape[0] == 1 and not is_weighted
        is_relative_to_the_radius = isinstance(relaxation, str) and options["spectral_radius"] is None
        if cls.known_radius or (slices_are_alike and is_relative_to_the_radius):
            return SlabMode("stationary")
        return None

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        A = problem.A
        thin = A.thin()
        T, M = problem.evaluate(tuple(cls.weights(thin, A.shape[0])))
        radius = problem.options["spectral_radius"] or cls.known_radius
        relaxation = problem.options["relaxation"]
        if radius is None and isinstance(relaxation, str) and relaxation != "line":
            radius = spectral_radius(thin, T, M, problem.seed, problem.evaluate)
        largest_M = M.max() if isinstance(M, Vector) else M
        return cls(A, problem.b, _spread(T, A.domain), _spread(M, A.range), problem.bounds, radius, largest_M)

    def schedule(self, problem: LinearSystem) -> Schedule:
        return for_simultaneous(problem.options["relaxation"] or "auto", self.spectral_radius)

    def largest_relaxation(self) -> float:
        return 2 / (self.spectral_radius or 1)

    def convergence(self, problem: LinearSystem) -> Rule:
        return Converged(self.rounding, slack=RELAXED_SLACK)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        return self._at(x, residual, not_yet(residual.norm2()))

    def step(self, s: State, relaxation: PerSystem) -> State:
        x = (s.x + s.direction * relaxation).clip(self.bounds)
        return self._at(x, self.b - self.A @ x, relative_change(x, s.x))

    def _at(self, x: Vector, residual: Vector, change: Scalar) -> State:
        weighted = residual * self.M
        gradient = self.A.T @ weighted
        direction = gradient * self.T
        return State(
            x=x,
            residual=residual,
            direction=direction,
            residual_norm=residual.norm(),
            weighted_norm2=residual.dot(weighted),
            descent=gradient.dot(direction),
            change=change,
        )

    def progress(self, s: State) -> Scalar:
        return s.change  # and not the gradient, which stays large where a bound holds x back

    def observe(self, s: State) -> dict[str, Scalar]:
        return super().observe(s) | {
            "line_step": s.weighted_norm2 / s.descent,
            "weighted_residual_norm": (s.weighted_norm2 / self.largest_M).sqrt(),
        }


def _spread(diagonal: Diagonal, space: Space) -> Diagonal:
    if isinstance(diagonal, Vector):
        return spread(diagonal, space)
    return diagonal
