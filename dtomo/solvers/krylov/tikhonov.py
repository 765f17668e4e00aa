"""min ‖A x − b‖² + α² ‖L x‖², which any least-squares method solves as the problem of [A; α L] and [b; 0]."""

from dataclasses import dataclass
from typing import Any, Generic, Literal, cast

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, SpaceOrStack, Vector
from dtomo.blocks.random import normal
from dtomo.errors import DtomoError, one_of
from dtomo.operators import Operator
from dtomo.operators.composed import OnImages, Stacked
from dtomo.operators.differences import REGULARIZERS
from dtomo.options.solve_options import SolveOptions, has_own_regularizer
from dtomo.rules import Schedule
from dtomo.rules.automatic import AutomaticStop
from dtomo.rules.relaxation import Fixed
from dtomo.rules.stopping import Converged, Rule
from dtomo.rules.strength import SearchFound, SearchStalled, TikhonovSearch
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import Solver, StateT
from dtomo.solvers.tuning import is_one_circular_scan

# What the rows of α L add to a method's vectors. The gradient has three rows for each voxel.
FOR_A_GRADIENT = Vectors(x=9)
FOR_A_SQUARE_L = Vectors(x=4)


@dataclass(frozen=True)
class LeastSquares(Method[StateT]):
    """A Krylov method for min ‖A x − b‖, which the option `tikhonov` turns to the penalised problem."""

    takes = {"x0", "weights", "mask", "tikhonov", "regularizer", "boundary"}
    pace = 2

    @classmethod
    def check(cls, options: SolveOptions) -> SolveOptions:
        alpha = options["tikhonov"]
        if alpha is None and (options["regularizer"] is not None or options["boundary"]):
            raise DtomoError("regularizer and boundary go with tikhonov: give it a number, or 'discrepancy'.")
        if options["boundary"] and (has_own_regularizer(options) or options["regularizer"] in (None, "identity")):
            raise DtomoError("boundary goes with regularizer='gradient' or 'laplacian'.")
        if isinstance(alpha, str):
            one_of("tikhonov", alpha, ("discrepancy",))
            if options["stop"] not in ("auto", None):
                raise DtomoError("tikhonov='discrepancy' ends when it has found α. Leave stop at 'auto'.")
        return options

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        if options["regularizer"] == "gradient":
            given += FOR_A_GRADIENT
        elif options["tikhonov"] is not None:
            given += FOR_A_SQUARE_L
        return super().needs(A, options, given)

    @classmethod
    def slab_mode(cls, A: Operator, options: SolveOptions) -> SlabMode | None:
        if options["tikhonov"] is not None:
            return None
        return SlabMode("krylov")

    @classmethod
    def asks_the_pilot(cls, A: Operator, options: SolveOptions) -> Literal["stop"] | None:
        if options["stop"] == "auto" and options["tikhonov"] is None and is_one_circular_scan(A):
            return "stop"
        return None

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Method[Any]:
        options = problem.options
        alpha = options["tikhonov"]
        if alpha is None:
            return cls(problem.A, problem.b)
        L = _regularizer(problem)
        if isinstance(alpha, str):
            search = _search(problem)
            return Tikhonov(problem.A, problem.b, L, cls, search.first, search)
        return Tikhonov(problem.A, problem.b, L, cls, alpha)


@dataclass(frozen=True)
class State(Generic[StateT]):
    inner: StateT  # of the method, on the stacked problem
    alpha: float
    penalty2: Scalar  # ‖L x‖²


@dataclass(frozen=True)
class Tikhonov(Method[State[StateT]]):
    """`method` solves the stacked problem. When the `search` changes α it starts again from the iterate it has."""

    L: Operator[SpaceOrStack]
    method: type[Solver[StateT]]
    first_alpha: float
    search: TikhonovSearch | None = None

    parameter = "tikhonov"

    def schedule(self, problem: LinearSystem) -> Schedule:
        return self.search or Fixed(self.first_alpha)

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        if self.search is None:  # the penalty regularises, so the problem is solved to the end
            return AutomaticStop()
        return AutomaticStop([SearchFound(self.search), SearchStalled(self.search)])

    def may_fit_the_noise(self, problem: LinearSystem) -> bool:
        return False

    def convergence(self, problem: LinearSystem) -> Rule:
        if self.search and problem.options["stop"] == "auto":
            return Converged(0.0)  # having solved for one α is not the end of the search
        return super().convergence(problem)

    def start(self, x0: Vector | None) -> State[StateT]:
        solver = self._stacked(self.first_alpha)
        return self._at(solver, solver.start(x0), self.first_alpha)

    def step(self, s: State[StateT], parameter: PerSystem) -> State[StateT]:
        alpha = float(parameter)
        solver = self._stacked(alpha)
        inner = s.inner
        if alpha != s.alpha:
            inner = solver.start(solver.solution(inner))
        return self._at(solver, solver.step(inner, parameter), alpha)

    def _stacked(self, alpha: float) -> Solver[StateT]:
        data = Vector.stack(self.b, Vector.full(self.L.range, 0))
        # A least-squares method only adds and multiplies its residuals, which works on stacked ones too.
        return self.method(cast(Operator, Stacked(self.A, self.L, alpha)), cast(Vector, data))

    def _at(self, solver: Solver[StateT], inner: StateT, alpha: float) -> State[StateT]:
        image = self.A.as_image(solver.solution(inner))
        return State(inner, alpha, (self.L @ image).norm2())

    def progress(self, s: State[StateT]) -> Scalar:
        return self._stacked(s.alpha).progress(s.inner)

    def observe(self, s: State[StateT]) -> dict[str, Scalar]:
        """The stacked residual holds the penalty too, and the rules want the data's misfit alone."""
        numbers = self._stacked(s.alpha).observe(s.inner)
        stacked = numbers["residual_norm"]
        misfit2 = stacked * stacked - s.alpha**2 * s.penalty2
        return numbers | {"residual_norm": Scalar.of(np.maximum, misfit2, 0).sqrt()}

    def solution(self, s: State[StateT]) -> Vector:
        return self._stacked(s.alpha).solution(s.inner)


def _regularizer(problem: LinearSystem) -> Operator[SpaceOrStack]:
    options = problem.options
    name = str(options["regularizer"] or "identity")
    named = REGULARIZERS[name].on(problem.A, options["boundary"] or "dirichlet")
    if problem.regularizer is None:
        return named
    return OnImages(problem.regularizer, named.domain)


def _search(problem: LinearSystem) -> TikhonovSearch:
    A = problem.A
    b = problem.b
    if A.domain.systems:
        raise DtomoError("tikhonov='discrepancy' takes one right-hand side. For several, use method='hybrid-lsqr'.")
    level = float(problem.level.plain("tikhonov='discrepancy'"))
    # Damping by α² / ‖A‖² costs that share of the data, which should be about the noise's share.
    operator_norm, data_norm = problem.evaluate(((A.T @ b).norm() / b.norm(), b.norm()))
    noise_share = Scalar(level) / data_norm
    first = float(operator_norm.value * noise_share.sqrt().value)
    if problem.regularizer is not None:  # the named ones have entries near one, and this may have any
        probe = normal(problem.regularizer.domain, (problem.seed,))
        first /= float(problem.evaluate((problem.regularizer @ probe).norm() / probe.norm()).value) or 1.0
    if first == 0:  # exact data
        first = float(operator_norm.value) * 1e-6
    return TikhonovSearch(max(level, 1e-300), first)
