"""The optimisation behind a non-negative sample: misfit(A x) + δ/2 ‖D x − ĉ‖² over x ≥ 0, for Gaussian or Poisson data.

Conjugate gradients run on the unknowns that are free. A step that the bound spoils is taken back and halved.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, StackedSpace, Vector
from dtomo.sampling.model import Model
from dtomo.solvers.solver import Solver

LEAST_MEAN = 1e-6  # counts, so that the logarithm is finite
NONNEGATIVE = (0, None)  # as bounds


@dataclass(frozen=True)
class State:
    x: Vector
    predicted: Vector  # A x
    descent: Vector  # minus the gradient
    direction: Vector
    damping: Scalar | float  # the share of a full step that is tried next
    residual_norm: Scalar  # of the descent that the bound allows


@dataclass(frozen=True)
class NonNegative(Solver[State]):
    """`b` holds the perturbed data."""

    model: Model
    noise: PerSystem | None  # λ, or None for counts
    prior: PerSystem  # δ
    target: Vector[StackedSpace]  # ĉ
    background: Vector | float  # the counts that are expected beside those of A x
    scale: Scalar  # the norm of the perturbation of the gradient

    def start(self, x0: Vector | None) -> State:
        assert x0 is not None
        x = x0.clip(NONNEGATIVE)
        predicted = self.A @ x
        descent = self._descent(x, predicted)
        free = descent.map(_allowed, x)
        return State(x, predicted, descent, direction=free, damping=1.0, residual_norm=free.norm())

    def step(self, state: State, parameter: PerSystem) -> State:
        # Try Newton's step along the direction, cut off at the bound.
        curvature = self._curvature(state.direction, state.predicted)
        length = state.descent.dot(state.direction) / curvature * state.damping
        trial = (state.x + state.direction * length).clip(NONNEGATIVE)
        predicted = self.A @ trial
        descent = self._descent(trial, predicted)

        # The fall of the objective by the trapezoid rule: exact for a quadratic, and free of cancellation.
        twice_the_fall = (descent + state.descent).dot(trial - state.x)
        fell = Scalar.of(np.greater_equal, twice_the_fall, 0)
        x = trial.where(fell, state.x)
        predicted = predicted.where(fell, state.predicted)
        descent = descent.where(fell, state.descent)

        # Polak and Ribière's next direction, or the steepest one where that does not lead down.
        free = descent.map(_allowed, x)
        beta = free.dot(descent - state.descent) / (state.residual_norm * state.residual_norm)
        direction = (free + state.direction * beta.maximum(0.0)).map(_allowed, x)
        leads_down = Scalar.of(np.greater, direction.dot(descent), 0)
        direction = direction.where(leads_down, free)

        damping = Scalar.of(_next_damping, state.damping, fell)
        return State(x, predicted, descent, direction, damping, residual_norm=free.norm())

    def progress(self, state: State) -> Scalar:
        return state.residual_norm / self.scale

    def _descent(self, x: Vector, predicted: Vector) -> Vector:
        if self.noise is None:
            slope = predicted.map(_poisson_slope, self.b, self.background)
        else:
            slope = (self.b - predicted) * self.noise
        of_data = self.A.T @ slope
        of_prior = self.model.differences_transposed(self.target - self.model.differences(x)) * self.prior
        return of_data + of_prior

    def _curvature(self, direction: Vector, predicted: Vector) -> Scalar:
        """The objective's second derivative along `direction`."""
        image = self.A @ direction
        if self.noise is None:
            weighted = image.map(_poisson_curvature, predicted, self.b, self.background)
        else:
            weighted = image * self.noise
        of_data = image.dot(weighted)
        of_prior = self.model.differences(direction).norm2() * self.prior
        return of_data + of_prior


def _next_damping(damping: PerSystem, fell: np.ndarray) -> np.ndarray:
    recovered = np.minimum(1.0, 4 * damping)
    return np.where(fell, recovered, damping / 2)


def _allowed(direction: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`direction` without the entries that would push an unknown at the bound below it."""
    return np.where((x > 0) | (direction > 0), direction, 0)


def _poisson_slope(predicted: np.ndarray, counts: np.ndarray, background: np.ndarray | float) -> np.ndarray:
    return counts / np.maximum(predicted + background, LEAST_MEAN) - 1


def _poisson_curvature(
    image: np.ndarray, predicted: np.ndarray, counts: np.ndarray, background: np.ndarray | float
) -> np.ndarray:
    return image * counts / np.maximum(predicted + background, LEAST_MEAN) ** 2


def poisson_draws(normals: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson counts by their quantiles, so that they inherit the normal values' streams."""
    from scipy.special import ndtr
    from scipy.stats import poisson

    quantiles = ndtr(normals.astype(np.float64))
    quantiles = quantiles.clip(1e-12, 1 - 1e-12)  # SciPy gives a count of −1 at zero, and of infinity at one
    return poisson.ppf(quantiles, np.maximum(means, 1e-300)).astype(normals.dtype)
