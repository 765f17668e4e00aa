"""How many Krylov vectors hybrid LBAS should use.

Each further one comes nearer to imitating the extra vectors W, until the noise decides between them and W's gain is
lost. A rule is given the least residual with 0, 1, 2, … Krylov vectors, the number of W's, and the system's number.
It returns None while more are needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtomo.array_types import PerSystem

STEPS_AHEAD = 2  # that must gain nothing, since a symmetric solution gains nothing at every second step
# Later steps fit many components of the noise each, and their gain can no longer be told from that of a signal.
MOST_STEPS_JUDGED = 12


class Enough(NamedTuple):
    steps: int
    residual_norm: float  # which the penalty may raise the residual to


@dataclass(frozen=True)
class FirstAtTheNoise:
    """The first step whose residual is down to `level`, which is τ δ.

    A fit with d unknowns takes d of the noise's m components with it. So α aims at the δ √(1 − d / m) that are left.
    """

    level: PerSystem
    tau: float
    rows: int

    def __call__(self, least_residuals: np.ndarray, extras: int, system: int) -> Enough | None:
        levels = np.asarray(self.level)
        level = float(levels[system] if levels.ndim else levels)
        reached = np.flatnonzero(least_residuals <= level)
        if not len(reached):
            return None
        steps = int(reached[0])
        unfitted_share = max(0.0, 1 - (steps + extras) / self.rows)
        return Enough(steps, level * min(1.0, unfitted_share**0.5 / self.tau))


@dataclass(frozen=True)
class LastThatGains:
    """The first step after which the next ones gain no more than they could by fitting noise.

    The score is m log ‖r‖² + 2 k log m, the risk inflation criterion (Foster and George, 1994). It asks more of a step
    than Schwarz's criterion does, which suits vectors that were themselves chosen by the data.
    """

    rows: int

    def __call__(self, least_residuals: np.ndarray, extras: int, system: int) -> Enough | None:
        # With few rows to spare, any data can be fitted.
        judged = least_residuals[: min(MOST_STEPS_JUDGED + STEPS_AHEAD + 1, self.rows - extras)]
        log_residuals = np.log(np.maximum(judged, np.finfo(float).tiny))
        scores = self.rows * log_residuals + np.arange(len(judged)) * np.log(self.rows)
        for steps in range(len(judged) - STEPS_AHEAD):
            if scores[steps] <= scores[steps + 1 : steps + 1 + STEPS_AHEAD].min():
                return Enough(steps, float(judged[steps]))
        return None


EnoughSteps = FirstAtTheNoise | LastThatGains
