"""Views and detector rows that hold no signal, as when the shutter stayed closed or a line of the detector is dead.

Repairs along a row have nothing to go by there, so they are filled from their neighbours in angle and in height.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.blocks.space import Region

# Shares of bad pixels, beyond the usual one. Half of the noise about the dark is bad, but in a row that may be a dense
# layer of the object. A dead row has bad flats too.
BLANK_VIEW, BLANK_ROW = 0.35, 0.6
MOST_DEAD_ROWS = 3  # in a run. More are outside the beam or behind a holder, and are not made up.


def blank_among(bad_shares: np.ndarray, excess: float) -> list[int]:
    return np.flatnonzero(bad_shares > np.percentile(bad_shares, 25) + excess).tolist()


def _runs(numbers: list[int]) -> list[np.ndarray]:
    return np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1) if numbers else []


def narrow(rows: list[int]) -> list[int]:
    return [int(row) for run in _runs(rows) if len(run) <= MOST_DEAD_ROWS for row in run]


def named(noun: str, numbers: list[int]) -> str:
    runs = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in _runs(numbers)]
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(runs[:8])}{' and more' * (len(runs) > 8)}"


def _neighbours(places: np.ndarray, blank: list[int]) -> dict[int, tuple[int, int, float]]:
    """For each blank one, the good ones to either side, and the share of the second."""
    good = np.setdiff1d(np.arange(len(places)), blank)
    good = good[np.argsort(places[good], kind="stable")]
    between = np.interp(places[blank], places[good], np.arange(len(good)))
    return {k: (int(good[int(at)]), int(good[int(np.ceil(at))]), at % 1) for k, at in zip(blank, between, strict=True)}


@dataclass(frozen=True)
class Filled:
    """Reads like `source`, a sinogram of (view, row, column), with blanks along `axis` interpolated."""

    source: Any
    axis: int
    neighbours: dict[int, tuple[int, int, float]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    def __getitem__(self, region: Region) -> np.ndarray:
        values, span = np.array(self.source[region]), range(self.shape[self.axis])[region[self.axis]]
        wanted = {blank: found for blank, found in self.neighbours.items() if blank in span}
        lines = {k: self._line(k, region) for k in {k for found in wanted.values() for k in found[:2]}}
        for blank, (before, after, share) in wanted.items():
            values.swapaxes(0, self.axis)[span.index(blank)] = (1 - share) * lines[before] + share * lines[after]
        return values

    def _line(self, index: int, region: Region) -> np.ndarray:
        return self.source[(*region[: self.axis], slice(index, index + 1), *region[self.axis + 1 :])].squeeze(self.axis)


def filled(sinogram: Any, geometry: Any, views: list[int], rows: list[int]) -> Any:
    angles = getattr(geometry, "angles_deg", np.arange(geometry.views))
    for axis, places, blank in ((0, angles, views), (1, np.arange(geometry.shape[1]), narrow(rows))):
        if blank:
            sinogram = Filled(sinogram, axis, _neighbours(places, blank))
    return sinogram
