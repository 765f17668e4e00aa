"""Views and detector rows that hold no signal, as when the shutter stayed closed or a line of the detector is dead.

Repairs along a row have nothing to go by there, so they are filled from their neighbours in angle and in height.
The plain mix of two views that lie far apart shows each edge twice, where it was and where it will be. So each edge is
looked for in both views, and drawn part of the way along.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.geometry import Geometry
from dtomo.scans.corrections.resampling import binned
from dtomo.scans.frames import consecutive_runs

# Shares of bad pixels, beyond the usual one. Half of the noise about the dark is bad, but in a row that may be a dense
# layer of the object. A dead row has bad flats too.
BLANK_VIEW = 0.35
BLANK_ROW = 0.6
MOST_DEAD_ROWS = 3  # in a run. More are outside the beam or behind a holder, and are not made up.
MOST_RUNS_NAMED = 8

MOST_BINS = 128
FEWEST_BINS = 24
WIDEST_GAP = 45  # degrees. Across more, edges cannot be told apart.
FASTEST = 0.8  # of the speed of a point at the rim of the view
MOST_MOVES = 33
WINDOW = 4.0  # bins, over which edges are compared
SOFTNESS = 0.15  # moves whose misfits differ by less count about alike
TINY = 1e-30


def blank_among(bad_shares: np.ndarray, excess: float) -> list[int]:
    """The views or rows whose share of bad pixels is more than `excess` above the usual one."""
    usual = np.percentile(bad_shares, 25)
    return np.flatnonzero(bad_shares > usual + excess).tolist()


def narrow(rows: list[int]) -> list[int]:
    """The blank rows that lie in runs short enough to be filled."""
    dead = []
    for run in consecutive_runs(rows):
        if len(run) <= MOST_DEAD_ROWS:
            dead += run.tolist()
    return dead


def named(noun: str, numbers: list[int]) -> str:
    """The numbers for a message, as in "views 7 to 8, 40"."""
    runs = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in consecutive_runs(numbers)]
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
    if views and geometry.angles_deg is not None:
        sinogram = Filled(sinogram, 0, _neighbours(geometry.angles_deg, views), geometry.angles_deg)
    elif views:
        sinogram = Filled(sinogram, 0, _neighbours(np.arange(geometry.views), views))
    if dead_rows := narrow(rows):
        sinogram = Filled(sinogram, 1, _neighbours(np.arange(geometry.shape[1]), dead_rows))
    return sinogram


def in_between(before: np.ndarray, after: np.ndarray, share: float, gap_deg: float) -> np.ndarray:
    """A view between two of (row, column) that are `gap_deg` apart. `share` is how far it lies towards the second."""
    from scipy.ndimage import gaussian_filter1d

    mix = (1 - share) * before + share * after
    columns = before.shape[1]
    width = ceil(columns / MOST_BINS)
    bins = columns // width
    reach = FASTEST * np.radians(gap_deg) * bins / 2
    if bins < FEWEST_BINS or reach < 2 or gap_deg > WIDEST_GAP:
        return mix

    coarse = binned(np.stack([before, after]), (1, width))
    first, second = (np.diff(view, axis=1, prepend=view[:, :1]) for view in coarse)
    moves = np.linspace(-reach, reach, min(MOST_MOVES, 2 * ceil(2 * reach) + 1))
    edges = _moved_edges(first, second, share, moves)
    change = np.cumsum(edges - (1 - share) * first - share * second, axis=1)
    change -= gaussian_filter1d(change, max(1, reach / 3), mode="nearest")  # what is broad, the mix has right
    return mix + _at(change, (np.arange(columns) + 0.5) / width - 0.5)


def _moved_edges(first: np.ndarray, second: np.ndarray, share: float, moves: np.ndarray) -> np.ndarray:
    """The mean over all moves, each weighted by how well it takes the first view's edges to the second's."""
    from scipy.ndimage import gaussian_filter1d

    places = np.arange(first.shape[1])
    came_from = _at(first, places - share * moves[:, None])  # (row, move, bin)
    goes_to = _at(second, places + (1 - share) * moves[:, None])
    one, other = gaussian_filter1d(np.array([came_from, goes_to]), 0.7)
    mismatch, energy = gaussian_filter1d(np.array([(one - other) ** 2, one**2 + other**2]), WINDOW)
    usual = energy.mean(axis=(1, 2), keepdims=True) + TINY
    # Two even stretches match too, but two edges that match say more.
    misfit = mismatch / (energy + 0.1 * usual) - 0.3 * energy / (energy + usual)
    weights = np.exp(-misfit / SOFTNESS)
    return np.sum(weights * ((1 - share) * came_from + share * goes_to), axis=1) / weights.sum(axis=1)


def _at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    places = places.clip(0, rows.shape[1] - 1)
    left = np.minimum(places.astype(int), rows.shape[1] - 2)
    share = (places - left).astype(rows.dtype)
    return (1 - share) * rows[:, left] + share * rows[:, left + 1]
