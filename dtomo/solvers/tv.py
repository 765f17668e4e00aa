"""min ½ ‖A x − b‖² + β TV(x) within bounds, by FISTA (Beck and Teboulle, 2009). TV is isotropic, in all axes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.operators.differences import Gradient
from dtomo.solvers import weights
from dtomo.solvers.solver import Bounds, Problem, Solver, not_yet, relative_change

DENOISING_STEPS = 3  # enough, since each denoising starts from the last one's dual


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    ahead: Vector  # x pushed on by its momentum, less a gradient step
    dual: Vector  # a unit vector or less at each voxel, along the edges
    momentum: float
    most_push: Scalar | float
    residual_norm: Scalar
    change: Scalar


@dataclass(frozen=True)
class TotalVariation(Solver):
    D: Gradient
    bounds: Bounds
    step_length: float

    @classmethod
    def prepare(cls, problem: Problem, spectral_radius: float | None = None, **options: Any) -> Self:
        A = problem.A
        radius = spectral_radius or weights.spectral_radius(A.thin(), (1.0, 1.0), problem.seed, problem.evaluate)
        bounds = tuple(A.as_image(b) if isinstance(b, Vector) else b for b in problem.bounds or (0.0, None))
        return cls(A, problem.b, Gradient.on(A, "neumann"), (bounds[0], bounds[1]), 1 / (1.01 * radius or 1))

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        ahead, norm = x + (self.A.T @ residual) * self.step_length, residual.norm()
        return State(x, residual, ahead, Vector.full(self.D.range, 0), 1.0, 1.0, norm, not_yet(norm))

    def step(self, s: State, strength: Any) -> State:
        image, dual = self._denoised(self.A.as_image(s.ahead), s.dual, strength * self.step_length)
        x = reshape(image, self.A.domain)
        residual = self.b - self.A @ x
        momentum = (1 + (1 + 4 * s.momentum**2) ** 0.5) / 2
        change = relative_change(x, s.x)
        most_push = Scalar.of(_damped, s.most_push, change, s.change)
        push = Scalar.of(np.minimum, most_push, (s.momentum - 1) / momentum)
        descent = self.A.T @ (residual + (residual - s.residual) * push)  # A is linear: no product at the pushed x
        ahead = x + (x - s.x) * push + descent * self.step_length
        return State(x, residual, ahead, dual, momentum, most_push, residual.norm(), change)

    def _denoised(self, image: Vector, dual: Vector, weight: Any) -> tuple[Vector, Vector]:
        """Towards min ½ ‖x − image‖² + weight · TV(x), by projected gradient steps on the dual."""
        rate = 1 / (4 * len(self.D.axes) * np.maximum(weight, 1e-30))
        for _ in range(DENOISING_STEPS):
            x = (image - (self.D.T @ dual) * weight).clip(self.bounds)
            parts = (dual + (self.D @ x) * rate).unstack()
            shrink = parts[0].map(_onto_unit_ball, *parts[1:])
            dual = Vector.stack(*(part * shrink for part in parts))
        return (image - (self.D.T @ dual) * weight).clip(self.bounds), dual

    def progress(self, s: State) -> Scalar:
        return s.change


def _damped(most_push: Any, change: Any, last_change: Any) -> Any:
    """A denoising that is cut short makes full momentum swing for ever, so each step that grows costs some of it."""
    return np.where(change > last_change, np.maximum(most_push - 0.015, 0.5), most_push)


def _onto_unit_ball(*components: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(np.maximum(sum(component * component for component in components), 1))
