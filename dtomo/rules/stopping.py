"""When to stop. Each rule answers for every system at once, so conditions are joined by & and |."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.rules import History, Verdict, iterations

# For `Plateau`.
SHORTEST_SPAN = 3  # of iterations that are compared: CGLS may stall for a step or two, and go on
EQUAL_GAINS = 1e-3  # two gains count as equal if they differ by this share of the excess
WELL_UNDER_WAY = 0.25  # a run whose excess is below this share of its first residual has left its start behind
LARGEST_RISE = 1.05  # a residual that has grown by this factor is not level

# For `Converged`.
STALLED_OVER = 5  # iterates, of which the last made no less progress than the first


class Rule(ABC):
    """One reason to stop."""

    reason: str  # what the result's `stop_reason` says if this rule ends the run
    needs_residuals: ClassVar[bool] = False  # whether `measure` is to be called

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        """What the rule must know of the residual vectors. It is evaluated with the step, and joins the history."""
        return {}

    @abstractmethod
    def fires(self, history: History) -> Verdict:
        """Whether to stop at the latest iterate."""


@dataclass(frozen=True)
class Discrepancy(Rule):
    """The data are fitted as closely as the noise allows: ‖r‖ ≤ τ δ."""

    level: PerSystem  # τ δ
    norm: str = "residual_norm"  # the entry of the history that stands for ‖r‖
    fewest_steps: int = 0

    reason = "discrepancy"

    def fires(self, history: History) -> Verdict:
        if iterations(history) < self.fewest_steps:
            return False
        return history[self.norm][-1] <= self.level


@dataclass(frozen=True)
class MonotoneError(Rule):
    """The error can no longer be shown to fall: ½ pᵀ(p + r) / ‖p‖ ≤ τ δ, for the previous residual p."""

    level: PerSystem  # τ δ

    reason = "monotone"
    needs_residuals = True

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        if previous is None:
            # The start never stops a run. The norm is there to give each system an infinity of its own.
            return {"monotone": residual.norm() + np.inf}
        return {"monotone": 0.5 * (previous.norm2() + previous.dot(residual)) / previous.norm()}

    def fires(self, history: History) -> Verdict:
        return history["monotone"][-1] <= self.level


@dataclass(frozen=True)
class NCP(Rule):
    """The residual has been as white as it will get, by its normalised cumulative periodogram."""

    as_sinogram: Callable[[Vector], Vector]

    reason = "ncp"
    needs_residuals = True

    def measure(self, previous: Vector | None, residual: Vector) -> dict[str, Scalar]:
        """The mean distance from white noise, over the detector rows of all views."""
        sinogram = self.as_sinogram(residual)
        views, rows = sinogram.space.shape[:2]
        return {"ncp": sinogram.reduce(_distance_from_white) / float(views * rows)}

    def fires(self, history: History) -> Verdict:
        distances = history["ncp"]
        if len(distances) < 3:
            return False
        return distances[-1] > np.maximum(distances[-2], distances[-3])


def cumulative_periodogram(lines: np.ndarray, axis: int) -> np.ndarray:
    """The periodogram's running sum, on the last axis and without the zero frequency. Zeros count as white."""
    highest = lines.shape[axis] // 2
    spectrum = np.moveaxis(np.fft.rfft(lines, axis=axis), axis, -1)
    power = abs(spectrum[..., 1 : highest + 1]).astype(np.float64) ** 2
    has_power = power.any(axis=-1, keepdims=True)
    cumulative = np.where(has_power, power, 1).cumsum(axis=-1)
    return cumulative / cumulative[..., -1:]


def _distance_from_white(block: np.ndarray) -> PerSystem:
    """Summed over the views and rows of a block, whose axes are (view, column, row[, system])."""
    total = np.zeros(block.shape[3:])
    for view in block:
        periodogram = cumulative_periodogram(view, axis=0)
        frequencies = periodogram.shape[-1]
        white = np.arange(1, frequencies + 1) / frequencies
        total += np.linalg.norm(periodogram - white, axis=-1).sum(axis=0)
    return total[()]  # a number, if there is no axis of systems


@dataclass(frozen=True)
class Plateau(Rule):
    """The residual has levelled off: what is left is what the model cannot fit, and more steps only add artefacts.

    A method's pace is how its resolution grows: with k for a stationary method, and with k² for a Krylov method. The
    rule fires when the last doubling of that took less than `least_gain` off the residual's excess over the `noise`,
    and less than the doubling before. An excess above `ceiling` is a slow start, and no plateau.
    """

    pace: int  # the power of k
    least_gain: float
    noise: PerSystem = 0.0
    ceiling: PerSystem = np.inf
    earliest: int = 0  # iteration

    reason = "plateau"

    def fires(self, history: History) -> Verdict:
        norms = history["residual_norm"]
        k = iterations(history)

        # The iterations at which the resolution was a half and a quarter of what it is now.
        doubling = 2 ** (1 / self.pace)
        half = min(k - SHORTEST_SPAN, int(k / doubling))
        if half < 2 or k < self.earliest:
            return False
        quarter = min(half - 1, int(half / doubling))

        now = self._excess(norms, k)
        before = self._excess(norms, half)
        earlier = self._excess(norms, quarter)

        gained_little = now >= (1 - self.least_gain) * before
        # A run that has hardly begun is slow too, but each doubling gains more than the one before.
        is_slowing = before - now <= earlier - before + EQUAL_GAINS * now
        is_under_way = now < WELL_UNDER_WAY * norms[0]
        is_low = now < self.ceiling
        is_not_rising = norms[k] < LARGEST_RISE * norms[half]
        return gained_little & (is_slowing | is_under_way) & is_low & is_not_rising

    def _excess(self, norms: list[PerSystem], iteration: int) -> PerSystem:
        """The part of the residual that is not noise."""
        # The lower of a pair, because line search and over-relaxation zigzag.
        norm = np.minimum(norms[iteration], norms[iteration - 1])
        return np.sqrt(np.maximum(norm**2 - self.noise**2, 0))


@dataclass(frozen=True)
class After(Rule):
    """The run has taken as many steps as the pilot found to be best, and the last made `most_progress` at most."""

    count: int | np.ndarray
    reason: str
    most_progress: float | None = None

    def fires(self, history: History) -> Verdict:
        if self.most_progress is not None and history["progress"][-1] > self.most_progress:
            return False
        return iterations(history) >= self.count


@dataclass(frozen=True)
class HasEnough(Rule):
    """Hybrid LBAS has all the Krylov vectors that it will use."""

    reason: str

    def fires(self, history: History) -> Verdict:
        return history["has_enough"][-1] > 0


@dataclass(frozen=True)
class Converged(Rule):
    """The solver's own measure of progress has fallen to `tolerance`."""

    tolerance: PerSystem
    reason: str = "converged"
    slack: float = 1  # over-relaxation amplifies rounding: this many tolerances will do once progress has ceased

    def fires(self, history: History) -> Verdict:
        recent = history["progress"][-STALLED_OVER:]
        now = recent[-1]
        has_stalled = recent[0] <= now
        is_near = now <= self.slack * self.tolerance
        return (now <= self.tolerance) | (has_stalled & is_near)


@dataclass(frozen=True)
class Diverged(Rule):
    """The residual is not finite, or is more than `growth_limit` times what it was at the start."""

    growth_limit: float
    data_norm: PerSystem

    reason = "diverged"

    def fires(self, history: History) -> Verdict:
        norms = history["residual_norm"]
        start = np.maximum(self.data_norm, norms[0])
        if len(norms) > 1:
            # The first step counts as a start too: bounds may force x far from where it began.
            start = np.maximum(start, norms[1])
        is_bounded = np.isfinite(norms[-1]) & (norms[-1] <= self.growth_limit * start)
        return ~is_bounded
