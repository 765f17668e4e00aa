"""The optimisation behind a non-negative sample: misfit(A x) + δ/2 ‖D x − ĉ‖² over x ≥ 0, for Gaussian or Poisson data.

Conjugate gradients run on the unknowns that are free. A step that the bound spoils is taken back and halved.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.sampling.model import Model
from dtomo.solvers.solver import Solver

LEAST_MEAN = 1e-6  # counts, so that the logarithm is finite


@dataclass(frozen=True)
class State:
    x: Vector
    predicted: Vector
    descent: Vector  # minus the gradient
    direction: Vector
    damping: Scalar | float
    residual_norm: Scalar  # of the descent that the bound allows


@dataclass(frozen=True)
class NonNegative(Solver):
    """`b` holds the perturbed data.

    `noise` is λ, or None for counts. `scale` is the size of the perturbation's pull.
    """

    model: Model
    noise: Any
    prior: Any
    target: Vector  # ĉ
    background: Any
    scale: Scalar

    def _descent(self, x: Vector, predicted: Vector) -> Vector:
        slope = (
            predicted.map(_poisson_slope, self.b, self.background)
            if self.noise is None
            else (self.b - predicted) * self.noise
        )
        return (
            self.A.T @ slope + self.model.differences_transposed(self.target - self.model.differences(x)) * self.prior
        )

    def start(self, x0: Vector | None) -> State:
        assert x0 is not None
        x = x0.clip((0, None))
        predicted = self.A @ x
        descent = self._descent(x, predicted)
        free = descent.map(_allowed, x)
        return State(x, predicted, descent, free, 1.0, free.norm())

    def step(self, s: State, parameter: None) -> State:
        image = self.A @ s.direction
        weighted = (
            image.map(_poisson_curvature, s.predicted, self.b, self.background)
            if self.noise is None
            else image * self.noise
        )
        curvature = image.dot(weighted) + self.model.differences(s.direction).norm2() * self.prior
        trial = (s.x + s.direction * (s.descent.dot(s.direction) / curvature * s.damping)).clip((0, None))
        predicted = self.A @ trial
        descent = self._descent(trial, predicted)
        # The fall of the objective by the trapezoid rule: exact for a quadratic, and free of cancellation.
        fell = Scalar.of(np.greater_equal, (descent + s.descent).dot(trial - s.x), 0)
        x = trial.where(fell, s.x)
        predicted = predicted.where(fell, s.predicted)
        descent = descent.where(fell, s.descent)
        free = descent.map(_allowed, x)
        turn = (free.dot(descent - s.descent) / (s.residual_norm * s.residual_norm)).maximum(0.0)
        direction = (free + s.direction * turn).map(_allowed, x)
        direction = direction.where(Scalar.of(np.greater, direction.dot(descent), 0), free)
        return State(x, predicted, descent, direction, Scalar.of(_damping, s.damping, fell), free.norm())

    def progress(self, s: State) -> Scalar:
        return s.residual_norm / self.scale


def _damping(old: Any, fell: Any) -> Any:
    return np.where(fell, np.minimum(1.0, 4 * old), old / 2)


def _allowed(direction: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.where((x > 0) | (direction > 0), direction, 0)


def _poisson_slope(predicted: np.ndarray, counts: np.ndarray, background: Any) -> np.ndarray:
    return counts / np.maximum(predicted + background, LEAST_MEAN) - 1


def _poisson_curvature(image: np.ndarray, predicted: np.ndarray, counts: np.ndarray, background: Any) -> np.ndarray:
    return image * counts / np.maximum(predicted + background, LEAST_MEAN) ** 2


def poisson_draws(normals: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson counts by their quantiles, so that they inherit the normal values' streams."""
    from scipy.special import ndtr
    from scipy.stats import poisson

    quantiles = ndtr(normals.astype(np.float64)).clip(1e-12, 1 - 1e-12)
    return poisson.ppf(quantiles, np.maximum(means, 1e-300)).astype(normals.dtype)
