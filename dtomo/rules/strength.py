"""The strength of a penalty, steered until the residual meets the noise level."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.rules import History, iterations
from dtomo.rules.stopping import Rule

CLOSE_ENOUGH = 0.005  # of the noise level
LARGEST_JUMP = 4.0


@dataclass(frozen=True)
class TikhonovSearch:
    """Keeps α until its problem is solved, then moves it by the secant method on log ‖r‖ against log α."""

    level: float
    first: float

    def trials(self, history: History) -> tuple[list[tuple[float, float]], bool]:
        """(α, ‖r‖) for each α so far, and whether the last one's problem is solved."""
        alphas = history.get("tikhonov", [None])[1:]
        norms = history["residual_norm"][1:]
        progress = history["progress"][1:]
        ends = [k for k in range(len(alphas)) if k + 1 == len(alphas) or alphas[k + 1] != alphas[k]]
        if not ends:
            return [], False
        began = ends[-2] + 1 if len(ends) > 1 else 0
        recent = norms[max(began, (began + len(norms)) // 2 - 1) :]
        leeway = max(0.2 * CLOSE_ENOUGH * self.level, 0.05 * abs(norms[-1] - self.level))
        steady = len(recent) > 3 and np.ptp(recent) <= leeway
        solved = (steady and progress[-1] <= 0.1 * max(progress[began:])) or progress[-1] <= 1e-7 * progress[0]
        return [(alphas[k], norms[k]) for k in ends], bool(solved)

    def __call__(self, history: History) -> float:
        trials, solved = self.trials(history)
        if not solved:
            return trials[-1][0] if trials else self.first
        (alpha, norm), slope = trials[-1], 0.5
        if len(trials) > 1:
            slope = max(np.log(norm / trials[-2][1]) / np.log(alpha / trials[-2][0]), 1e-3)
        jump = np.clip(np.log(self.level / max(norm, 1e-300)) / slope, -np.log(LARGEST_JUMP), np.log(LARGEST_JUMP))
        return float(alpha * np.exp(jump))


@dataclass(frozen=True)
class SearchFound(Rule):
    search: TikhonovSearch

    reason = "discrepancy"

    def fires(self, history: History) -> Any:
        trials, solved = self.search.trials(history)
        if not trials:
            return history["residual_norm"][0] <= self.search.level and history["progress"][0] == 0
        return solved and abs(trials[-1][1] / self.search.level - 1) <= CLOSE_ENOUGH


@dataclass(frozen=True)
class SearchStalled(Rule):
    """No α reaches the noise level: the largest change of it has hardly moved the residual."""

    search: TikhonovSearch

    reason = "plateau"

    def fires(self, history: History) -> Any:
        trials, solved = self.search.trials(history)
        if not solved or len(trials) < 2:
            return False
        (alpha, norm), (last_alpha, last_norm) = trials[-1], trials[-2]
        leapt = abs(np.log(alpha / last_alpha)) > 0.99 * np.log(LARGEST_JUMP)
        moved, missing = abs(norm - last_norm), abs(norm - self.search.level)
        return (leapt and moved < 0.1 * norm and moved < 0.3 * missing and len(trials) > 2) or len(trials) > 40


@dataclass(frozen=True)
class SteeredStrength:
    """Total variation's strength, nudged at every step towards the one that leaves a residual of `level`.

    It is counted in units of the noise that Aᵀ carries into a voxel, `unit` · ‖r‖. Where the model cannot reach the
    noise level the misfit acts as noise does, and the strength stays at `WEAKEST` of those units.
    """

    level: Any
    unit: float

    FIRST, WEAKEST, STRONGEST, GAIN = 1.0, 0.5, 100.0, 0.6

    def __call__(self, history: History) -> Any:
        if not iterations(history):
            return self.FIRST * self.unit * self.level * np.ones_like(history["residual_norm"][0])
        norm = history["residual_norm"][-1]
        nudge = np.clip(self.level / np.maximum(norm, 1e-300), 0.8, 1.25) ** self.GAIN
        scale = self.unit * np.maximum(norm, self.level)
        return np.clip(history["strength"][-1] * nudge, self.WEAKEST * scale, self.STRONGEST * scale)


@dataclass(frozen=True)
class Settled(Rule):
    """A penalised solution has stopped changing. With a `level`, only if its residual is on that, or only if not."""

    level: Any = None
    reason: str = "converged"
    window: int = 10
    tolerance: float = 1e-3

    def fires(self, history: History) -> Any:
        if iterations(history) < 2 * self.window:
            return False
        still = np.sum(history["progress"][-self.window :], axis=0) <= self.tolerance
        if self.level is None:
            return still
        strengths = history["strength"]
        on_level = abs(history["residual_norm"][-1] - self.level) <= 2 * CLOSE_ENOUGH * self.level
        steady = abs(strengths[-1] - strengths[-self.window]) <= 0.003 * strengths[-1]
        return still & (on_level if self.reason == "discrepancy" else steady)
