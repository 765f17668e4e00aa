"""Tikhonov's α for the small problem of a hybrid method, from its singular values and the data's coefficients.

Each rule is called with the same four arguments:

- `singular_values`: the σᵢ of the small matrix, largest first;
- `coefficients`: the data's uᵢᵀb along its left singular vectors;
- `least_residual`: the norm of the rest of the data, which no α can fit;
- `system`: the number of the right-hand side.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import PerSystem

BEYOND_THE_SPECTRUM = 1e8  # an α this many times the largest σ damps everything
BELOW_THE_SPECTRUM = 1e-8  # and one that is this share of the smallest damps nothing

GCV_WEIGHT = 0.9
GCV_CANDIDATES = 600  # how many values of α are scored
GCV_LOWEST = 1e-3  # the first of them, as a share of the smallest σ
AFFORDABLE_RESIDUAL = 1.5  # times the least one: what raising α above GCV's choice may cost


def _squared_residual(
    alpha: float | np.ndarray, singular_values: np.ndarray, coefficients: np.ndarray, least_residual: float
) -> np.ndarray:
    """‖r‖² = Σ (α² / (σᵢ² + α²) uᵢᵀb)² + least_residual², for one α or for each of many."""
    alpha_squared = np.square(alpha)[..., None]
    damping = alpha_squared / (singular_values**2 + alpha_squared)
    return ((damping * coefficients) ** 2).sum(axis=-1) + least_residual**2


@dataclass(frozen=True)
class GivenAlpha:
    """The user's α."""

    alpha: float

    def __call__(
        self, singular_values: np.ndarray, coefficients: np.ndarray, least_residual: float, system: int
    ) -> float:
        return self.alpha


@dataclass(frozen=True)
class DiscrepancyAlpha:
    """The α that leaves a residual of `level`, or zero while the basis is too small to get there."""

    level: PerSystem

    def __call__(
        self, singular_values: np.ndarray, coefficients: np.ndarray, least_residual: float, system: int
    ) -> float:
        from scipy.optimize import brentq

        levels = np.asarray(self.level)
        level = float(levels[system] if levels.ndim else levels)

        def excess(log_alpha: float) -> float:
            """The residual's excess over its target. It grows with α, so it has at most one root."""
            squared_residual = _squared_residual(np.exp(log_alpha), singular_values, coefficients, least_residual)
            return float(squared_residual - level**2)

        log_lowest = np.log(singular_values[-1] * BELOW_THE_SPECTRUM)
        log_highest = np.log(singular_values[0] * BEYOND_THE_SPECTRUM)
        if excess(log_lowest) >= 0:
            return 0.0
        if excess(log_highest) <= 0:  # even x = 0 fits the data that closely
            return float(np.exp(log_highest))
        return float(np.exp(brentq(excess, log_lowest, log_highest)))


@dataclass(frozen=True)
class WeightedGCV:
    """Minimises ‖r‖² / (k + 1 − ω Σφ)², for the filter factors φ (Chung, Nagy and O'Leary, 2008).

    ω = 1 is plain GCV on the small problem, which smooths too much. ω = (k + 1) / rows is GCV on the whole problem,
    as if the basis had not been fitted to the noise, which smooths too little. No ω suits every problem, so the
    answer is held near the α at which the solution changes least (the quasi-optimality rule of Tikhonov and Glasko).
    """

    rows: int

    def __call__(
        self, singular_values: np.ndarray, coefficients: np.ndarray, least_residual: float, system: int
    ) -> float:
        largest = singular_values[0]
        smallest = singular_values[-1]
        alphas = np.geomspace(smallest * GCV_LOWEST, largest, GCV_CANDIDATES)
        filter_factors = singular_values**2 / (singular_values**2 + alphas[:, None] ** 2)  # a row for each α
        squared_residuals = _squared_residual(alphas, singular_values, coefficients, least_residual)

        small_rows = len(singular_values) + 1
        weight = min(1.0, max(small_rows / self.rows, GCV_WEIGHT))
        degrees_of_freedom = small_rows - weight * filter_factors.sum(axis=1)
        alpha = alphas[_last_minimum(squared_residuals / degrees_of_freedom**2)]

        # Beyond either end of the spectrum the solution stands still whatever the noise.
        inside = (alphas >= 1.5 * smallest) & (alphas <= 0.5 * largest)
        if not inside.any():
            return float(alpha)

        # Up to a constant factor, these are the components of α dx/dα.
        derivatives = filter_factors * (1 - filter_factors) * coefficients / singular_values
        change = np.linalg.norm(derivatives, axis=1)[inside]
        least_change = change.argmin()
        steadiest = alphas[inside][least_change]
        if 0 < least_change < len(change) - 1:  # it changes more again at a smaller α, so noise has come in
            is_affordable = squared_residuals <= (AFFORDABLE_RESIDUAL * least_residual) ** 2
            largest_affordable = alphas[is_affordable].max(initial=0)
            alpha = max(alpha, min(steadiest / 2, largest_affordable))
        return float(min(alpha, steadiest))


def _last_minimum(score: np.ndarray) -> int:
    """A basis that has fitted the noise gives GCV a false minimum, often the lowest, at a small α."""
    inner = score[1:-1]
    is_dip = (inner < score[:-2]) & (inner <= score[2:])
    dips = np.flatnonzero(is_dip) + 1
    if len(dips):
        return int(dips[-1])
    return int(score.argmin())
