"""Tikhonov's α for the small problem of a hybrid method, from its singular values and the data's coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

GCV_WEIGHT = 0.9


def _misfit2(alpha: Any, values: np.ndarray, along: np.ndarray, rest: float) -> Any:
    damping = np.square(alpha)[..., None] / (values**2 + np.square(alpha)[..., None])
    return ((damping * along) ** 2).sum(axis=-1) + rest**2


@dataclass(frozen=True)
class GivenAlpha:
    alpha: float

    def __call__(self, values: np.ndarray, along: np.ndarray, rest: float, system: int) -> float:
        return self.alpha


@dataclass(frozen=True)
class DiscrepancyAlpha:
    """The α that leaves a residual of `level`, or zero while the basis is too small to get there."""

    level: Any

    def __call__(self, values: np.ndarray, along: np.ndarray, rest: float, system: int) -> float:
        from scipy.optimize import brentq

        level = float(self.level[system] if np.ndim(self.level) else self.level)
        low, high = np.log(values[-1] * 1e-8), np.log(values[0] * 1e8)

        def excess(log_alpha: float) -> float:
            return float(_misfit2(np.exp(log_alpha), values, along, rest) - level**2)

        if excess(low) >= 0:
            return 0.0
        return float(np.exp(high if excess(high) <= 0 else brentq(excess, low, high)))


@dataclass(frozen=True)
class WeightedGCV:
    """Minimises ‖r‖² / (k + 1 − ω Σφ)², for the filter factors φ (Chung, Nagy and O'Leary, 2008).

    ω = 1 is plain GCV on the small problem, which smooths too much. ω = (k + 1) / rows is GCV on the whole problem,
    as if the basis had not been fitted to the noise, which smooths too little. No ω suits every problem, so the
    answer is held near the α at which the solution changes least (the quasi-optimality rule of Tikhonov and Glasko).
    """

    rows: int

    def __call__(self, values: np.ndarray, along: np.ndarray, rest: float, system: int) -> float:
        alphas = np.geomspace(values[-1] * 1e-3, values[0], 600)
        filters = values**2 / (values**2 + alphas[:, None] ** 2)
        misfit2, size = _misfit2(alphas, values, along, rest), len(values) + 1
        weight = min(1.0, max(size / self.rows, GCV_WEIGHT))
        alpha = alphas[_last_minimum(misfit2 / (size - weight * filters.sum(axis=1)) ** 2)]
        # Beyond either end of the spectrum the solution stands still whatever the noise.
        inside = (alphas >= 1.5 * values[-1]) & (alphas <= 0.5 * values[0])
        if inside.any():
            change = np.linalg.norm(filters * (1 - filters) * along / values, axis=1)[inside]
            steadiest = alphas[inside][change.argmin()]
            if 0 < change.argmin() < len(change) - 1:  # it changes more again at a smaller α, so noise has come in
                affordable = alphas[misfit2 <= (1.5 * rest) ** 2].max(initial=0)
                alpha = max(alpha, min(steadiest / 2, affordable))
            alpha = min(alpha, steadiest)
        return float(alpha)


def _last_minimum(score: np.ndarray) -> int:
    """A basis that has fitted the noise gives GCV a false minimum, often the lowest, at a small α."""
    dips = np.flatnonzero((score[1:-1] < score[:-2]) & (score[1:-1] <= score[2:]))
    return int(dips[-1] + 1 if len(dips) else score.argmin())
