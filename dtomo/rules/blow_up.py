"""Telling from a run's history that its solution has blown up, when there is no noise level to stop at.

While a method fits the signal, ‖r‖ falls faster than ‖x‖ grows. Once it fits the noise, ‖x‖ grows and ‖r‖ stands still.
So their product is least near the good iterate, at the corner of the L-curve (Regińska, 1996).
"""

from dataclasses import dataclass

import numpy as np

from dtomo.blocks import ratio
from dtomo.rules import History, Verdict, iterations
from dtomo.rules.stopping import Rule

FITS_THE_DATA = 0.4  # an iterate that leaves more of the first residual than this is no solution
STANDS_STILL = 0.1  # a residual that keeps this share of itself
CHANCE = 3  # noise may lower a residual by this many times what is expected of it
# How many times the norm at the corner ‖x‖ must reach.
SUSPECT_GROWTH = 1.5
RUINOUS_GROWTH = 100
CHECKED_EVERY = 10  # iterations, since a check reads the whole history


def has_a_corner(history: History) -> bool:
    """Whether the history can show a corner: it has a step, and records ‖x‖ from its start."""
    return iterations(history) > 0 and len(history.get("solution_norm", ())) == len(history["residual_norm"])


@dataclass(frozen=True)
class Corner:
    """The iterate after which ‖r‖ ‖x‖ rose the most, and what became of the run. Each field has a value per system."""

    iteration: np.ndarray
    rise: np.ndarray  # of that product
    growth: np.ndarray  # the latest ‖x‖ over the corner's
    residual_kept: np.ndarray  # the latest ‖r‖ over the corner's
    fits_the_data: np.ndarray

    @classmethod
    def of(cls, history: History) -> "Corner":
        count = len(history["residual_norm"])
        residuals = np.array(history["residual_norm"]).reshape(count, -1)
        norms = np.array(history["solution_norm"]).reshape(count, -1)
        systems = np.arange(residuals.shape[1])

        products = (residuals * norms)[1:]  # the start may be zero
        rises = ratio(products, np.minimum.accumulate(products))
        is_before_the_peak = np.arange(count - 1)[:, None] <= rises.argmax(axis=0)
        corner = 1 + np.where(is_before_the_peak, products, np.inf).argmin(axis=0)
        return cls(
            iteration=corner,
            rise=rises.max(axis=0),
            growth=ratio(norms[-1], norms[corner, systems]),
            residual_kept=ratio(residuals[-1], residuals[corner, systems]),
            fits_the_data=residuals[corner, systems] < FITS_THE_DATA * residuals[0],
        )

    @property
    def is_suspect(self) -> np.ndarray:
        """x has grown faster than the residual fell. A well-posed system can do that too."""
        return self.fits_the_data & (self.rise > SUSPECT_GROWTH**0.5) & (self.growth > SUSPECT_GROWTH)

    def is_ruined(self, shape: tuple[int, int]) -> np.ndarray:
        """x has blown up, and the residual has gained no more by it than by fitting noise, for an A of this shape."""
        rows, unknowns = shape
        fits_only_noise = 1 - self.residual_kept**2 < CHANCE * (unknowns + 1) / rows
        stands_still = fits_only_noise & (self.residual_kept > STANDS_STILL)
        return self.fits_the_data & stands_still & (self.growth > RUINOUS_GROWTH)


@dataclass(frozen=True)
class BlownUp(Rule):
    """No later iterate can be of use. Only for an A that smooths: another may yet solve its system exactly."""

    shape: tuple[int, int]  # of A

    reason = "blow-up"

    def fires(self, history: History) -> Verdict:
        if iterations(history) % CHECKED_EVERY or not has_a_corner(history):
            return False
        return Corner.of(history).is_ruined(self.shape)
