"""Relaxation, stopping and the noise level. A rule is a function of the history, so a resumed run decides alike."""

from collections.abc import Callable

import numpy as np

from dtomo.array_types import PerSystem

# For each observed number, its value at every iterate so far: entry 0 belongs to the start.
# No step has led to the start, so entry 0 of a step's parameter, such as the relaxation, is None.
History = dict[str, list[PerSystem]]

# What chooses the relaxation or the strength of the next step.
Schedule = Callable[[History], PerSystem]

# Whether to stop: one answer for all systems, or an array with one for each.
Verdict = bool | np.bool_ | np.ndarray


def iterations(history: History) -> int:
    """The number of steps taken so far."""
    return len(history["residual_norm"]) - 1
