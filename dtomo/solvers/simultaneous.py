"""x ← clip(x + λ T Aᵀ M r): Landweber, Cimmino, CAV, DROP and SIRT, which differ only in T and M."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from dtomo.blocks import Scalar, Vector
from dtomo.operators.linear_operator import spread
from dtomo.solvers import weights as weightings
from dtomo.solvers.solver import Bounds, Problem, Solver, not_yet, relative_change


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    direction: Vector
    residual_norm: Scalar
    weighted_norm2: Scalar  # rᵀ M r
    descent: Scalar  # gᵀ T g, for g = Aᵀ M r
    change: Scalar


@dataclass(frozen=True)
class Simultaneous(Solver):
    T: Any
    M: Any
    bounds: Bounds
    spectral_radius: float | None
    largest_M: Scalar | float

    @classmethod
    def prepare(
        cls,
        problem: Problem,
        weighting: Callable[..., weightings.Weights] = weightings.sirt,
        spectral_radius: float | None = None,
        needs_radius: bool = True,
        **options: Any,
    ) -> Self:
        A, thin = problem.A, problem.A.thin()
        T, M = problem.evaluate(weighting(thin, A.shape[0]) if weighting is weightings.cimmino else weighting(thin))
        if spectral_radius is None and weighting is weightings.sirt:
            spectral_radius = 1.0
        elif spectral_radius is None and needs_radius:
            spectral_radius = weightings.spectral_radius(thin, (T, M), problem.seed, problem.evaluate)
        largest_M = M.max() if isinstance(M, Vector) else M
        T, M = (spread(w, space) if isinstance(w, Vector) else w for w, space in ((T, A.domain), (M, A.range)))
        return cls(A, problem.b, T, M, problem.bounds, spectral_radius, largest_M)

    def _at(self, x: Vector, residual: Vector, change: Scalar) -> State:
        weighted = residual * self.M
        gradient = self.A.T @ weighted
        direction = gradient * self.T
        return State(x, residual, direction, residual.norm(), residual.dot(weighted), gradient.dot(direction), change)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        return self._at(x, residual, not_yet(residual.norm2()))

    def step(self, s: State, relaxation: Any) -> State:
        x = (s.x + s.direction * relaxation).clip(self.bounds)
        return self._at(x, self.b - self.A @ x, relative_change(x, s.x))

    def progress(self, s: State) -> Scalar:
        return s.change  # and not the gradient, which stays large where a bound holds x back

    def observe(self, s: State) -> dict[str, Scalar]:
        weighted = (s.weighted_norm2 / self.largest_M).sqrt()
        return super().observe(s) | {"line_step": s.weighted_norm2 / s.descent, "weighted_residual_norm": weighted}
