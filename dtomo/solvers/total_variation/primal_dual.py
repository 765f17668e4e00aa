"""Total variation on a scan, by the primal-dual method of Chambolle and Pock (2011).

    x ← denoise(x + τ Aᵀ y)
    y ← y + (I + τ K)⁻¹ (2 r − r_before − y),   where r = b − A x

It converges if K ≥ A Aᵀ. With a plain number for K the finest detail would take hundreds of steps. This K follows
A Aᵀ over the detector's frequencies, so they all converge alike. It changes the path, and not the minimiser.
A step takes no sums over the volume, so a slab with a halo can be solved by itself.

It does not start from a round, which costs about a step and saves three at most. Nor is the penalty's corner rounded
as Huber's is: that predicts held-out views no better, on real scans or on textured phantoms.
"""

from dataclasses import dataclass
from typing import Self

from dtomo.array_types import PerSystem
from dtomo.blocks import Bounds, Scalar, Vector
from dtomo.operators.composed import Weighted, projector_in
from dtomo.options.solve_options import asks_for_the_minimiser
from dtomo.rules import Schedule
from dtomo.rules.automatic import AutomaticStop
from dtomo.rules.relaxation import Fixed
from dtomo.rules.stopping import After
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import not_yet, relative_change
from dtomo.solvers.total_variation.denoiser import Dual, denoised
from dtomo.solvers.total_variation.row_filter import RowFilter

MINIMISER_IS_REACHED = 5e-5  # as `progress`, which counts a quarter of a step's length against the image's
MOST_LAG = 3


@dataclass(frozen=True)
class State:
    x: Vector
    edges: Dual  # the denoiser's, which it goes on from
    residual: Vector
    data_dual: Vector  # y, which ends as the residual
    residual_norm: Scalar
    data_norm: Scalar
    change: Scalar


@dataclass(frozen=True)
class FilteredPrimalDual(Method[State]):
    K: RowFilter
    bounds: Bounds
    step_length: float  # τ

    parameter = "strength"
    max_iterations = 1000

    @classmethod
    def of(cls, problem: LinearSystem, bounds: Bounds) -> Self:
        projector = projector_in(problem.A)
        tuning = problem.tuning
        assert projector and projector.geometry.circular and tuning.step_length
        K = RowFilter.bounding(projector.geometry.circular, projector.grid)
        return cls(problem.A, problem.b, K, bounds, tuning.step_length)

    def schedule(self, problem: LinearSystem) -> Schedule:
        assert problem.tuning.strength is not None
        return Fixed(problem.tuning.strength)

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        assert problem.tuning.iterations is not None
        at_the_count = After(problem.tuning.iterations, "plateau")
        if not asks_for_the_minimiser(problem.options):
            return AutomaticStop([at_the_count])
        # The count comes from a few rows, and the whole volume may lag behind them.
        converged = After(problem.tuning.iterations, "converged", most_progress=MOST_LAG * MINIMISER_IS_REACHED)
        return AutomaticStop([converged, at_the_count])

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        flat = Vector.full(self.A.domain, 0)
        residual_norm = residual.norm()
        data_norm = self.b.norm().maximum(residual_norm)
        data_dual = self._filtered(residual)
        return State(x, (flat, flat, flat), residual, data_dual, residual_norm, data_norm, not_yet(data_norm))

    def step(self, s: State, strength: PerSystem) -> State:
        rough = s.x + (self.A.T @ s.data_dual) * self.step_length
        x, edges = denoised(rough, s.edges, self.step_length * float(strength), self.bounds)
        residual = self.b - self.A @ x
        turn = self._filtered(residual - s.residual + residual - s.data_dual)
        residual_norm = residual.norm()
        # Bounds may hold x still while the data's dual builds up.
        change = relative_change(x, s.x).maximum(turn.norm() / (4 * s.data_norm))
        return State(x, edges, residual, s.data_dual + turn, residual_norm, s.data_norm, change)

    def _filtered(self, r: Vector) -> Vector:
        scale = self.A.scale if isinstance(self.A, Weighted) else None
        return self.K.solved(r, self.step_length, scale)

    def progress(self, s: State) -> Scalar:
        return s.change
