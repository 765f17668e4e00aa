"""Relaxation, stopping and the noise level. A rule is a function of the history, so a resumed run decides alike."""

from typing import Any

# For each observed number, its value at every iterate so far: entry 0 belongs to the start.
History = dict[str, list[Any]]


def iterations(history: History) -> int:
    return len(history["residual_norm"]) - 1
