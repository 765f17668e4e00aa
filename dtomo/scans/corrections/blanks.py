"""Views and detector rows that hold no signal, as when the shutter stayed closed or a line of the detector is dead.

Repairs along a row have nothing to go by there, so they are filled from their neighbours in angle and in height.
"""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.geometry import CircularGeometry, Geometry
from dtomo.scans.corrections.in_between import in_between

# Shares of bad pixels, beyond the usual one. Half of the noise about the dark is bad, but in a row that may be a dense
# layer of the object. A dead row has bad flats too.
BLANK_VIEW = 0.35
BLANK_ROW = 0.6
MOST_DEAD_ROWS = 3  # in a run. More are outside the beam or behind a holder, and are not made up.
MOST_RUNS_NAMED = 8


def blank_among(bad_shares: np.ndarray, excess: float) -> list[int]:
    """The views or rows whose share of bad pixels is more than `excess` above the usual one."""
    usual = np.percentile(bad_shares, 25)
    return np.flatnonzero(bad_shares > usual + excess).tolist()


def _runs(numbers: list[int]) -> list[np.ndarray]:
    """Rising numbers, split wherever one is skipped."""
    if not numbers:
        return []
    return np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)


def narrow(rows: list[int]) -> list[int]:
    """The blank rows that lie in runs short enough to be filled."""
    dead = []
    for run in _runs(rows):
        if len(run) <= MOST_DEAD_ROWS:
            dead += run.tolist()
    return dead


def named(noun: str, numbers: list[int]) -> str:
    """For a message, as in "views 7 to 8, 40"."""
    runs = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in _runs(numbers)]
    listed = ", ".join(runs[:MOST_RUNS_NAMED])
    if len(runs) > MOST_RUNS_NAMED:
        listed += " and more"
    if len(numbers) > 1:
        noun += "s"
    return f"{noun} {listed}"


@dataclass(frozen=True)
class Neighbours:
    """The good views or rows to either side of a blank one, and the share that the second has in it."""

    before: int
    after: int
    share: float


def _neighbours(places: np.ndarray, blanks: list[int]) -> dict[int, Neighbours]:
    """`places` holds the angle of each view, or the height of each row."""
    good = np.setdiff1d(np.arange(len(places)), blanks)
    good = good[np.argsort(places[good], kind="stable")]
    among_good = np.interp(places[blanks], places[good], np.arange(len(good)))
    found = {}
    for blank, position in zip(blanks, among_good, strict=True):
        before = good[int(position)]
        after = good[int(np.ceil(position))]
        found[blank] = Neighbours(int(before), int(after), position % 1)
    return found


@dataclass(frozen=True, eq=False)
class Filled:
    """Reads like `source`, a sinogram of (view, row, column), with blanks along `axis` interpolated."""

    source: ArraySource
    axis: int
    neighbours: dict[int, Neighbours]
    angles_deg: np.ndarray | None = None  # if the blanks are views of something that turns

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.source.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        values = np.array(self.source[region])
        span = range(self.shape[self.axis])[region[self.axis]]
        blanks = {blank: good for blank, good in self.neighbours.items() if blank in span}
        # Neighbours may lie outside the region. Each is read once, also for a run of blanks.
        needed = {good.before for good in blanks.values()} | {good.after for good in blanks.values()}
        planes = {index: self._plane(index, region) for index in needed}
        along_axis = values.swapaxes(0, self.axis)
        for blank, good in blanks.items():
            gap_deg = 0.0
            if self.angles_deg is not None:
                gap_deg = self.angles_deg[good.after] - self.angles_deg[good.before]
            plane = in_between(planes[good.before], planes[good.after], good.share, gap_deg)
            along_axis[span.index(blank)] = plane[(slice(None), *region[2:])]
        return values

    def _plane(self, index: int, region: Region) -> np.ndarray:
        """One view or row with all its columns, as far as it lies in `region` along the other axis."""
        box = list(region[:2])
        box[self.axis] = slice(index, index + 1)
        return self.source[tuple(box)].squeeze(self.axis)


def filled(sinogram: ArraySource, geometry: Geometry, views: list[int], rows: list[int]) -> ArraySource:
    """`sinogram` with its blank `views` and `rows` interpolated wherever it is read."""
    if views and isinstance(geometry, CircularGeometry):
        sinogram = Filled(sinogram, 0, _neighbours(geometry.angles_deg, views), geometry.angles_deg)
    elif views:
        sinogram = Filled(sinogram, 0, _neighbours(np.arange(geometry.views), views))
    if dead_rows := narrow(rows):
        sinogram = Filled(sinogram, 1, _neighbours(np.arange(geometry.shape[1]), dead_rows))
    return sinogram
