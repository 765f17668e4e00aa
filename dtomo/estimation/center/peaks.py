"""What the searches for the axis share: the best of many trial columns, and how far it may be off."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

TINY = 1e-300  # keeps a divisor from being zero
TOLERANCE = 0.5  # columns. An axis that may be this far off has half the confidence.
WIDE_DETECTOR = 512  # columns, beyond which the tolerance grows with their number


@dataclass(frozen=True)
class Axis:
    """An axis that was found. Its `confidence`, from 0 to 1, is low if it explains little or is not pinned down."""

    column: float
    confidence: float
    method: str


class Peak(NamedTuple):
    """The maximum of a score that is the share of some signal that an axis explains."""

    column: float
    height: float
    sharpness: float  # the score falls by this times the square of the distance in columns

    @property
    def misfit(self) -> float:
        """What is left unexplained, as the error of the axis, in columns, that would leave as much."""
        return float(np.sqrt(max(1e-9, 1 - self.height) / self.sharpness))


def peak_of(score: np.ndarray, allowed: np.ndarray | bool = True, trials_in_a_column: int = 1) -> Peak:
    """The highest allowed score, placed between the trials by a parabola."""
    best = int(np.argmax(np.where(allowed, score, -np.inf)))
    before, at, after = score.take([best - 1, best, best + 1], mode="clip")
    curvature = before - 2 * at + after
    fraction = 0.0
    if curvature < 0:
        fraction = float(np.clip((before - after) / (2 * curvature), -0.5, 0.5))
    height = at + (after - before) * fraction / 4
    sharpness = max(1e-12, -curvature / 2 * trials_in_a_column**2)
    return Peak((best + fraction) / trials_in_a_column, float(height), float(sharpness))


def confidence_of(explained: float, error: float, columns: int) -> float:
    """The confidence in an axis, from the share of the signal that it explains and its likely error in columns."""
    tolerance = TOLERANCE * max(1.0, np.sqrt(columns / WIDE_DETECTOR))
    return float(np.sqrt(np.clip(explained, 0, 1)) / (1 + min(error / tolerance, 1e6) ** 2))


def roughness(profiles: np.ndarray) -> float:
    """The standard deviation of what differs from one column to the next, such as stripes. Edges hardly count."""
    bends = abs(np.diff(profiles, 2, axis=-1)) / np.sqrt(6)
    return float(np.sqrt(np.mean(np.minimum(bends, np.quantile(bends, 0.9)) ** 2)))
