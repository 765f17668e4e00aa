"""The strength of a penalty, steered until the residual meets the noise level."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.rules import History, Verdict, iterations
from dtomo.rules.stopping import Rule

CLOSE_ENOUGH = 0.005  # of the noise level
TINY_NORM = 1e-300  # stands in for a residual of zero, in a denominator

# For the search for Tikhonov's α. Slopes are those of log ‖r‖ against log α.
LARGEST_JUMP = 4.0  # the factor by which α may change from one trial to the next
FIRST_SLOPE = 0.5  # a guess, until there are two trials
LEAST_SLOPE = 1e-3
MOST_TRIALS = 40
STEADY_OVER = 4  # the fewest iterates that can show a residual to be steady
NEARLY_SOLVED = 0.1  # progress, as a share of the most that this α has seen
FULLY_SOLVED = 1e-7  # progress, as a share of that of the run's first step

# For total variation.
STEADY_STRENGTH = 0.003  # the relative change that a settled strength may show over a window


class TriedStrength(NamedTuple):
    """One α, and the residual of the last iterate that had it."""

    alpha: float
    residual_norm: float


def _after_each_step(history: History, name: str) -> list[float]:
    """An entry without its start. The search for α takes one right-hand side, so these are plain numbers."""
    return cast("list[float]", history.get(name, [])[1:])


@dataclass(frozen=True)
class TikhonovSearch:
    """Keeps α until its problem is solved, then moves it by the secant method on log ‖r‖ against log α."""

    level: float  # the residual to reach
    first: float  # the α to begin with

    def trials(self, history: History) -> tuple[list[TriedStrength], bool]:
        """A trial for each α so far, and whether the last one's problem is solved."""
        alphas = _after_each_step(history, "tikhonov")
        if not alphas:
            return [], False
        norms = _after_each_step(history, "residual_norm")
        progress = _after_each_step(history, "progress")

        # A trial ends with the step after which α changed. The current one ends with the latest step.
        latest = len(alphas) - 1
        ends = [step for step in range(latest) if alphas[step + 1] != alphas[step]]
        began = ends[-1] + 1 if ends else 0
        ends.append(latest)

        trials = [TriedStrength(alphas[step], norms[step]) for step in ends]
        return trials, self._is_solved(norms, progress, began)

    def _is_solved(self, norms: list[float], progress: list[float], began: int) -> bool:
        """Whether the trial that began at this step has gone far enough to tell which residual its α leaves."""
        halfway = max(began, (began + len(norms)) // 2 - 1)
        recent = norms[halfway:]
        # Far from the level, a rough residual is enough to choose the next α.
        leeway = max(0.2 * CLOSE_ENOUGH * self.level, 0.05 * abs(norms[-1] - self.level))
        is_steady = len(recent) >= STEADY_OVER and np.ptp(recent) <= leeway
        if is_steady and progress[-1] <= NEARLY_SOLVED * max(progress[began:]):
            return True
        return bool(progress[-1] <= FULLY_SOLVED * progress[0])

    def __call__(self, history: History) -> float:
        trials, is_solved = self.trials(history)
        if not trials:
            return self.first
        current = trials[-1]
        if not is_solved:
            return current.alpha

        slope = FIRST_SLOPE
        if len(trials) > 1:
            previous = trials[-2]
            rise = np.log(current.residual_norm / previous.residual_norm)
            run = np.log(current.alpha / previous.alpha)
            slope = max(rise / run, LEAST_SLOPE)
        rise_needed = np.log(self.level / max(current.residual_norm, TINY_NORM))
        log_jump = np.clip(rise_needed / slope, -np.log(LARGEST_JUMP), np.log(LARGEST_JUMP))
        return float(current.alpha * np.exp(log_jump))


@dataclass(frozen=True)
class SearchFound(Rule):
    """The problem of the current α is solved, and its residual is on the noise level."""

    search: TikhonovSearch

    reason = "discrepancy"

    def fires(self, history: History) -> Verdict:
        trials, is_solved = self.search.trials(history)
        if not trials:
            # The start will do if it fits the data and no step could improve it.
            return history["residual_norm"][0] <= self.search.level and history["progress"][0] == 0
        if not is_solved:
            return False
        return abs(trials[-1].residual_norm / self.search.level - 1) <= CLOSE_ENOUGH


@dataclass(frozen=True)
class SearchStalled(Rule):
    """No α reaches the noise level: the largest change of it has hardly moved the residual."""

    search: TikhonovSearch

    reason = "plateau"

    def fires(self, history: History) -> Verdict:
        trials, is_solved = self.search.trials(history)
        if not is_solved or len(trials) < 3:
            return False
        if len(trials) > MOST_TRIALS:
            return True
        previous, current = trials[-2:]
        log_jump = abs(np.log(current.alpha / previous.alpha))
        was_largest_jump = log_jump > 0.99 * np.log(LARGEST_JUMP)  # allowing for rounding
        moved = abs(current.residual_norm - previous.residual_norm)
        still_to_go = abs(current.residual_norm - self.search.level)
        return was_largest_jump and moved < 0.1 * current.residual_norm and moved < 0.3 * still_to_go


@dataclass(frozen=True)
class SteeredStrength:
    """Total variation's strength, nudged at every step towards the one that leaves a residual of `level`.

    It is counted in units of the noise that Aᵀ carries into a voxel, `unit` · ‖r‖. Where the model cannot reach the
    noise level the misfit acts as noise does, and the strength stays at `weakest` of those units.
    """

    level: PerSystem
    unit: float
    weakest: float = 0.5

    # In those units.
    FIRST = 1.0
    STRONGEST = 100.0

    # A step multiplies the strength by level / ‖r‖, held between these two and raised to the power `GAIN`.
    LEAST_RATIO = 0.8
    LARGEST_RATIO = 1.25
    GAIN = 0.6

    def __call__(self, history: History) -> PerSystem:
        norm = history["residual_norm"][-1]
        if iterations(history) == 0:
            for_each_system = np.ones_like(norm)
            return self.FIRST * self.unit * self.level * for_each_system
        ratio = self.level / np.maximum(norm, TINY_NORM)
        nudge = np.clip(ratio, self.LEAST_RATIO, self.LARGEST_RATIO) ** self.GAIN
        voxel_noise = self.unit * np.maximum(norm, self.level)
        return np.clip(history["strength"][-1] * nudge, self.weakest * voxel_noise, self.STRONGEST * voxel_noise)


@dataclass(frozen=True)
class Settled(Rule):
    """A penalised solution has stopped changing: its progress over the last `window` steps sums to `tolerance`.

    With a `level` the strength is being steered, and more is asked. For the reason "discrepancy" the residual must be
    on that level. For any other, the strength must have stopped changing too.
    """

    level: PerSystem | None = None
    reason: str = "converged"
    window: int = 10
    tolerance: float = 1e-3

    def fires(self, history: History) -> Verdict:
        if iterations(history) < 2 * self.window:
            return False
        recent_progress = np.array(history["progress"][-self.window :])
        is_still = recent_progress.sum(axis=0) <= self.tolerance
        if self.level is None:
            return is_still
        if self.reason == "discrepancy":
            distance = np.abs(history["residual_norm"][-1] - self.level)
            return is_still & (distance <= 2 * CLOSE_ENOUGH * self.level)
        strengths = history["strength"]
        drift = np.abs(strengths[-1] - strengths[-self.window])
        return is_still & (drift <= STEADY_STRENGTH * strengths[-1])
