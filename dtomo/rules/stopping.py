"""When to stop. Each rule answers for every system at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.rules import History, iterations

STOPS = ("auto", "discrepancy", "weighted-discrepancy", "monotone", "ncp")


class Rule(ABC):
    reason: str
    needs_residuals: ClassVar[bool] = False

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        """What the rule must know of the residual vectors. It is evaluated with the step, and joins the history."""
        return {}

    @abstractmethod
    def fires(self, history: History) -> Any: ...


@dataclass(frozen=True)
class Discrepancy(Rule):
    """The data are fitted as closely as the noise allows: ‖r‖ ≤ τ δ."""

    level: Any
    norm: str = "residual_norm"

    reason = "discrepancy"

    def fires(self, history: History) -> Any:
        return history[self.norm][-1] <= self.level


@dataclass(frozen=True)
class MonotoneError(Rule):
    """The error can no longer be shown to fall: ½ pᵀ(p + r) / ‖p‖ ≤ τ δ, for the previous residual p."""

    level: Any

    reason = "monotone"
    needs_residuals = True

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        if previous is None:
            return {"monotone": residual.norm() + np.inf}
        return {"monotone": 0.5 * (previous.norm2() + previous.dot(residual)) / previous.norm()}

    def fires(self, history: History) -> Any:
        return history["monotone"][-1] <= self.level


@dataclass(frozen=True)
class NCP(Rule):
    """The residual has been as white as it will get, by its normalised cumulative periodogram."""

    as_sinogram: Callable[[Vector], Vector]

    reason = "ncp"
    needs_residuals = True

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        lines = self.as_sinogram(residual)
        return {"ncp": lines.reduce(_distance_from_white) / float(np.prod(lines.space.shape[:2]))}

    def fires(self, history: History) -> Any:
        distances = history["ncp"]
        return len(distances) > 2 and distances[-1] > np.maximum(distances[-2], distances[-3])


def cumulative_periodogram(lines: np.ndarray, axis: int) -> np.ndarray:
    """Without the zero frequency. A line of zeros counts as white."""
    count = lines.shape[axis] // 2
    power = abs(np.moveaxis(np.fft.rfft(lines, axis=axis), axis, -1)[..., 1 : count + 1]).astype(np.float64) ** 2
    cumulative = np.where(power.any(axis=-1, keepdims=True), power, 1).cumsum(axis=-1)
    return cumulative / cumulative[..., -1:]


def _distance_from_white(block: np.ndarray) -> Any:
    total = np.zeros(block.shape[3:])
    for view in block:  # (column, row[, system])
        periodogram = cumulative_periodogram(view, 0)
        white = np.arange(1, periodogram.shape[-1] + 1) / periodogram.shape[-1]
        total += np.linalg.norm(periodogram - white, axis=-1).sum(axis=0)
    return total[()]


@dataclass(frozen=True)
class Plateau(Rule):
    """The residual has levelled off: what is left is what the model cannot fit, and more steps only add artefacts.

    A method's pace is how its resolution grows: with k for a stationary method, and with k² for a Krylov method. The
    rule fires when the last doubling of that took less than `least_gain` off the residual's excess over the `noise`,
    and less than the doubling before. An excess above `ceiling` is a slow start, and no plateau.
    """

    pace: int
    least_gain: float
    noise: Any = 0.0
    ceiling: Any = np.inf

    reason = "plateau"

    def fires(self, history: History) -> Any:
        norms, k = history["residual_norm"], iterations(history)
        half = min(k - 3, int(k / 2 ** (1 / self.pace)))  # CGLS may stall for a step or two, and go on
        if half < 2:
            return False
        quarter = min(half - 1, int(half / 2 ** (1 / self.pace)))
        # Pairs, because line search and over-relaxation zigzag.
        lows = (np.minimum(norms[i], norms[i - 1]) for i in (k, half, quarter))
        now, before, earlier = (np.sqrt(np.maximum(low**2 - self.noise**2, 0)) for low in lows)
        # A run that has hardly begun is slow too, but each doubling gains more than the one before.
        slowing = (before - now <= earlier - before + 1e-3 * now) | (now < 0.25 * norms[0])
        return (
            (now >= (1 - self.least_gain) * before) & slowing & (now < self.ceiling) & (norms[k] < 1.05 * norms[half])
        )


@dataclass(frozen=True)
class Converged(Rule):
    tolerance: Any
    reason: str = "converged"
    slack: float = 1  # over-relaxation amplifies rounding: this many tolerances will do once progress has ceased

    def fires(self, history: History) -> Any:
        now, before = history["progress"][-1], history["progress"][-5:][0]
        return (now <= self.tolerance) | ((before <= now) & (now <= self.slack * self.tolerance))


@dataclass(frozen=True)
class Diverged(Rule):
    growth_limit: float
    data_norm: Any

    reason = "diverged"

    def fires(self, history: History) -> Any:
        norms = history["residual_norm"]
        # The first step counts as a start too: bounds may force x far from where it began.
        start = np.maximum(self.data_norm, np.maximum(norms[0], norms[min(1, len(norms) - 1)]))
        return ~(np.isfinite(norms[-1]) & (norms[-1] <= self.growth_limit * start))
