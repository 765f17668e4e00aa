"""A first look at some rows of a scan: which show the object, whether it stays in view, and the noise in the air.

Neighbouring columns may share their noise, as behind a scintillator, and their differences then cancel much of it.
Columns that see only air hold nothing but noise, so there neighbours can be compared with columns that lie apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.space import evenly_spread
from dtomo.estimation.air import RIM_STRIPS
from dtomo.estimation.grids import AT_THE_SIDE
from dtomo.estimation.subscan import WeightedSinogram
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import is_offset_axis, seen_radius
from dtomo.rules.noise import FEWEST_POINTS, white_variance
from dtomo.white_noise import differences, noise_level

MOST_ROWS = 32
SHOWS_THE_OBJECT = 0.2  # of the most that any row shows
# A sinogram is averaged over patches, so that noise passes neither for the object nor for something at the side.
PATCHES_ALONG_VIEWS = 16
PATCHES_ALONG_COLUMNS = RIM_STRIPS
THIN_TIP = 0.01  # of the peak: what comes and goes at a side is the object, even if it is as faint as this
BEYOND_CHANCE = 4.8  # times a patch's noise

DISTANT = 4  # columns, which share no noise
FEWEST_DIFFERENCES = 200
CLEARLY_SHARED = 1.25  # a smaller ratio may be chance
LARGEST_RATIO = 3.0
# What is read inside the object is partly its edges, and stopping early costs more than stopping late. So the ratio
# that the air shows counts only to this power.
CAUTION = 0.78
THICKEST = 5.0  # line integral, beyond which a ray's noise is not taken to grow
MEAN_SIZE = np.sqrt(2 / np.pi)  # of unit normal noise
VIEWS_TO_READ = 256


@dataclass(frozen=True)
class Survey:
    rows: np.ndarray  # that were looked at
    contrasts: np.ndarray  # how much each of them shows
    peak: float
    at_the_sides: np.ndarray  # the most that any view shows at the left, and at the right
    passing_the_sides: np.ndarray  # the most that only some views show there
    noise_spread: float  # the noise against the one that is read, which takes it for white

    @property
    def rows_with_the_object(self) -> np.ndarray:
        return self.rows[self.contrasts >= SHOWS_THE_OBJECT * self.contrasts.max()]

    def object_reach(self, geometry: CircularGeometry) -> tuple[float, float] | None:
        """How many pixels the detector sees to the left and right of the axis, if the object never leaves them."""
        columns = geometry.detector_shape[1]
        is_air = (self.at_the_sides < AT_THE_SIDE * self.peak) & (self.passing_the_sides < THIN_TIP * self.peak)
        if is_offset_axis(geometry):  # the near side is inside the object, and half a turn later the far side is there
            far_side = int(np.mean(geometry.center) < columns / 2)
            radius = seen_radius(geometry)
            return (radius, radius) if is_air[far_side] else None
        if not is_air.all():
            return None
        shifts = 0.0 if geometry.shifts is None else geometry.shifts
        left = np.max(geometry.center) + np.max(shifts) + 0.5
        right = columns - 0.5 - np.min(geometry.center) - np.min(shifts)
        return float(left), float(right)


class AirNoise(NamedTuple):
    """The noise in the air of one detector row. For white noise the two sums of sizes agree."""

    differences: int
    of_neighbours: float
    of_distant_columns: float
    read_variance: float  # in the whole row, from neighbours
    photon_factor: float  # the mean variance of a ray against the air's, if the noise is that of counting


class _Row(NamedTuple):
    """What the task that looked at one row sends back. The fields are those of `Survey`."""

    contrast: float
    peak: float
    at_the_sides: np.ndarray
    passing_the_sides: np.ndarray
    air: AirNoise


def surveyed(geometry: CircularGeometry, sinogram: WeightedSinogram, executor: Executor) -> Survey:
    """The survey of rows that are spread evenly over the detector, each read in a task."""
    rows = evenly_spread(MOST_ROWS, geometry.detector_shape[0])
    parts = [sinogram.in_rows(slice(row, row + 1)) for row in rows.tolist()]
    found = executor.map(_look_at, parts, geometry.view_ranks, name="survey")
    return Survey(
        rows,
        contrasts=np.array([row.contrast for row in found]),
        peak=max(row.peak for row in found),
        at_the_sides=np.max([row.at_the_sides for row in found], axis=0),
        passing_the_sides=np.max([row.passing_the_sides for row in found], axis=0),
        noise_spread=spread_of([row.air for row in found]),
    )


def _look_at(row: WeightedSinogram, view_ranks: np.ndarray) -> _Row:
    values, weights = row.read()
    by_angle = np.argsort(view_ranks)
    sinogram = values[by_angle, 0]
    is_seen = np.ones(sinogram.shape, bool) if weights is None else weights[by_angle, 0] > 0
    counts = _patch_sums(is_seen)
    means = _patch_sums(sinogram) / np.maximum(counts, 1)
    peak = float(abs(means).max())

    at_the_sides = abs(means[:, [0, -1]]).max(axis=0)
    at_the_sides[~counts[:, [0, -1]].any(axis=0)] = np.inf  # a side that is masked may hide anything
    patch_of_column = _patch_of_each(sinogram.shape[1], PATCHES_ALONG_COLUMNS)
    passing = [_passing(sinogram[:, patch_of_column == patch_of_column[end]], means[:, end]) for end in (0, -1)]
    is_air = (abs(means).max(axis=0) < AT_THE_SIDE * peak)[patch_of_column] & is_seen.all(axis=0)
    return _Row(
        float(means.std(axis=1).mean()), peak, at_the_sides, np.array(passing), noise_in_the_air(sinogram, is_air)
    )


def _passing(side: np.ndarray, means: np.ndarray) -> float:
    """The most by which a side's patches stand out from its slow drift, beyond what its noise explains."""
    if len(means) < PATCHES_ALONG_VIEWS:
        return 0.0
    places = np.arange(len(means))
    drift = np.polyval(np.polyfit(places, means, 2), places)
    noise_of_a_view = noise_level(differences(side.mean(axis=1), {0: 1}))
    noise = noise_of_a_view / np.sqrt(len(side) // len(means))
    return float(abs(means - drift).max() - BEYOND_CHANCE * noise)


def _patch_starts(length: int, patches: int) -> np.ndarray:
    return np.unique(np.arange(patches) * length // patches)


def _patch_of_each(length: int, patches: int) -> np.ndarray:
    return np.searchsorted(_patch_starts(length, patches), np.arange(length), side="right") - 1


def _patch_sums(values: np.ndarray) -> np.ndarray:
    for axis, patches in enumerate((PATCHES_ALONG_VIEWS, PATCHES_ALONG_COLUMNS)):
        values = np.add.reduceat(values, _patch_starts(values.shape[axis], patches), axis, dtype=np.float64)
    return values


def noise_in_the_air(sinogram: np.ndarray, is_air: np.ndarray) -> AirNoise:
    """The noise in the columns of air. `sinogram` is (view, column), in the order of the angles."""
    if len(is_air) <= DISTANT or len(sinogram) < FEWEST_POINTS:
        return AirNoise(0, 0.0, 0.0, 0.0, 1.0)
    firsts = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(is_air, DISTANT + 1).all(axis=1))
    middles = firsts + DISTANT // 2
    changes = differences(sinogram, {0: 2})  # which leaves out the stripes
    of_neighbours = abs(changes[:, middles - 1] - 2 * changes[:, middles] + changes[:, middles + 1]) / np.sqrt(6)
    of_distant_columns = abs(changes[:, firsts + DISTANT] - changes[:, firsts]) / np.sqrt(2)
    thinning = 1 + len(sinogram) // VIEWS_TO_READ
    return AirNoise(
        of_neighbours.size,
        float(of_neighbours.sum()),
        float(of_distant_columns.sum()),
        read_variance=white_variance(sinogram, np.ones_like(sinogram), thinning),
        photon_factor=float(np.exp(sinogram[::thinning].clip(0, THICKEST)).mean()),
    )


def spread_of(rows: Sequence[AirNoise]) -> float:
    """The factor on the noise that is read. It is one for white noise, and where no air is seen."""
    mean = AirNoise(*np.mean(rows, axis=0))
    is_shared = 0 < CLEARLY_SHARED * mean.of_neighbours < mean.of_distant_columns
    if mean.differences * len(rows) < FEWEST_DIFFERENCES or not is_shared or not mean.read_variance:
        return 1.0
    ratio = min(mean.of_distant_columns / mean.of_neighbours, LARGEST_RATIO)
    # At a high dose nearly all that is read is edges. No more can be missing than the air's photons account for.
    missed_in_air = (mean.of_distant_columns**2 - mean.of_neighbours**2) / (MEAN_SIZE * mean.differences) ** 2
    most = np.sqrt(1 + missed_in_air * mean.photon_factor / mean.read_variance)
    return float(min(ratio**CAUTION, most))
