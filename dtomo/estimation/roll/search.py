"""How far the axis leans in the detector's plane: which frames can tell, and whether what they tell is certain."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from dtomo.estimation.air import air_level, is_in_view
from dtomo.estimation.roll.fit import Foreshortened, Lattice, Mirror, Relation, RollFit, SteadyMass, fit_roll
from dtomo.estimation.subscan import FEWEST_ROWS, coarse_frames
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import FULL_TURN_DEG, along_the_arc, arc
from dtomo.geometry.rebinning import Rebinning
from dtomo.scans.corrections.roll import Roll
from dtomo.scans.scan import Scan

FEWEST_COLUMNS = 24
FEWEST_VIEWS = 8
SMALL_GAP = 3.0  # degrees, by which two views may fall short of being opposite
LARGEST_GAP = 10.0  # likewise, if there is no other way
VIEWS_OF_A_CONE = 24, 120  # fewest and most
PIXELS_OF_A_CONE = 1 << 25
VIEWS_AT_AN_END = 9  # of a cone's arc
VIEWS_FOR_MOMENTS = 16
LEAST_ARC_FOR_MOMENTS = 60  # degrees

TILTS_OF_A_SHEET = (12, 24, 33, 41, 48, 54, 60)  # degrees. From one to the next, the cosine falls by about 0.08.

FURTHER_FITS = 2
LEAST_MOVE = 0.15  # pixels. Resampling the frames would cost more than such a roll does.
LEAST_LEAN_OF_A_SHEET = 3  # columns from the first row to the last. Deep beads in drawn sheets mimic up to half of it.
LEAST_GAIN = 0.6  # of the misfit that is left, for that which the roll explains
ERRORS = 5  # standard ones, that a roll must be from zero
LARGEST_DISAGREEMENT = 0.4  # of a second opinion, as a share of the roll


class _Comparison(NamedTuple):
    relations: list[Relation]
    second_opinion: list[Relation]  # from fewer or other frames, which errs in another way
    lattice: Lattice
    is_exact: bool = True  # and else the right roll leaves a misfit too
    so_far: float = 0.0  # the scan's own roll, if its frames still have that


def find_roll(
    scan: Scan, geometry: CircularGeometry, views: np.ndarray, axis: float, *, object_is_in_view: bool
) -> RollFit | None:
    """The roll that is left after the scan's own, if that is certain and large enough to matter.

    Only some of the `views` are read. `axis` is a first guess of its column in the sinogram.
    """
    _, rows, columns = scan.shape
    if rows < FEWEST_ROWS or columns < FEWEST_COLUMNS or len(views) < FEWEST_VIEWS:
        return None
    fits = []
    for comparison in _comparisons(scan, geometry, views, axis, object_is_in_view):
        if roll := fit_roll(comparison.relations, comparison.lattice, axis, comparison.so_far):
            fits.append((roll, comparison))
    if not fits:
        return None
    roll, comparison = min(fits, key=lambda fit: fit[0].misfit)

    if not comparison.is_exact and abs(np.radians(roll.degrees - comparison.so_far)) * rows < LEAST_LEAN_OF_A_SHEET:
        return None
    # What else differs between a sheet's frames shortens each step.
    for _ in range(0 if comparison.is_exact else FURTHER_FITS):
        roll = fit_roll(comparison.relations, comparison.lattice, roll.axis, roll.degrees) or roll

    whole = roll.degrees
    roll = roll._replace(degrees=whole - comparison.so_far)
    move = abs(np.radians(roll.degrees)) * roll.lever
    if move < LEAST_MOVE or abs(roll.degrees) < ERRORS * roll.error:
        return None
    _, bin_width = comparison.lattice.spacing
    if comparison.is_exact and roll.misfit > min(move**2 / LEAST_GAIN, bin_width**2):
        return None
    second = fit_roll(comparison.second_opinion, comparison.lattice, roll.axis, whole)
    if second is None or abs(second.degrees - whole) > LARGEST_DISAGREEMENT * abs(roll.degrees):
        return None
    return roll


def _comparisons(
    scan: Scan, geometry: CircularGeometry, views: np.ndarray, axis: float, object_is_in_view: bool
) -> Iterator[_Comparison]:
    span = arc(geometry.angles_deg[views]).span
    angles = along_the_arc(geometry.angles_deg[views])
    order = np.argsort(angles, kind="stable")
    _, distinct = np.unique(angles[order].round(3), return_index=True)
    views = views[order][distinct]
    angles = angles[order][distinct] - angles.min()
    gap = 180 - angles[-1]
    if len(views) < FEWEST_VIEWS:
        return

    if geometry.is_cone:
        if span >= FULL_TURN_DEG:
            yield _mean_of_a_turn(scan, views, angles)
        elif gap < 0:
            yield from _ends_of_an_arc(scan, geometry, views, angles, axis)
        return
    pairs = _opposite_pairs(angles)
    gaps_deg = abs(np.diff(angles[pairs]) - 180).max()
    if gaps_deg <= SMALL_GAP:
        yield _opposite_views(scan, views, angles, pairs)
    elif object_is_in_view and span >= LEAST_ARC_FOR_MOMENTS:
        yield from _moments(scan, views, angles)
    elif gaps_deg <= LARGEST_GAP:
        yield _opposite_views(scan, views, angles, pairs)
    else:
        yield from _tilts_of_a_sheet(scan, views, geometry.angles_deg[views])


def _frames_of(scan: Scan, views: np.ndarray) -> tuple[np.ndarray, Lattice]:
    """Coarse copies of these frames, and where their bins lie."""
    frames = coarse_frames(scan, views)
    factor = scan.binning[0]
    pivot = (scan.roll.pivot_row - scan.rows.start - (factor - 1) / 2) / factor  # as a row of the sinogram
    return frames.values, Lattice(frames.rows - pivot, frames.columns)


def _nearest(angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.argmin(abs(angles - wanted[:, None]), axis=1)


def _opposite_pairs(angles: np.ndarray) -> np.ndarray:
    """Up to three pairs of places among the sorted `angles`."""
    last_with_an_opposite = np.clip(angles[-1] - 180, 0, 120)
    firsts = np.unique(_nearest(angles, np.linspace(0, last_with_an_opposite, 3)))
    return np.stack([firsts, _nearest(angles, angles[firsts] + 180)], axis=1)


def _opposite_views(scan: Scan, views: np.ndarray, angles: np.ndarray, pairs: np.ndarray) -> _Comparison:
    """The comparison of opposite views. Each is turned on by half of their gap, as the view beside it says."""
    beside = pairs + np.array([1, -1])
    frames, lattice = _frames_of(scan, views[np.concatenate([pairs, beside]).ravel()])
    nearest, neighbours = frames.reshape(2, *pairs.shape, *frames.shape[1:])
    half_gaps = (180 - np.diff(angles[pairs])) / 2
    shares = np.clip(half_gaps / abs(angles[beside] - angles[pairs]), -1, 1)[..., None, None]
    opposite = nearest + shares * (nearest - neighbours)
    return _Comparison([Mirror(*pair) for pair in opposite], [Mirror(*pair) for pair in nearest], lattice)


def _mean_of_a_turn(scan: Scan, views: np.ndarray, angles: np.ndarray) -> _Comparison:
    """The comparison of a cone's mean view with its mirror image. Single opposite views differ in perspective."""
    affordable = min(len(views), PIXELS_OF_A_CONE // prod(scan.frames.shape[1:]))
    count = int(np.clip(affordable, *VIEWS_OF_A_CONE)) // 4 * 4  # so that every other view has its opposite too
    frames, lattice = _frames_of(scan, views[_nearest(angles, np.arange(count) * 360 / count)])
    of_all = frames.mean(axis=0)
    of_half = frames[::2].mean(axis=0)
    return _Comparison([Mirror(of_all, of_all)], [Mirror(of_half, of_half)], lattice)


def _ends_of_an_arc(
    scan: Scan, cone: CircularGeometry, views: np.ndarray, angles: np.ndarray, axis: float
) -> Iterator[_Comparison]:
    """The comparisons of the two ends of a cone's arc, whose rays are sorted into opposite parallel views."""
    half_fan = cone.fan_angles_deg(np.array(scan.shape[2] / 2))
    middle = (angles[-1] - 180) / 2
    near_the_middle = middle + np.linspace(-1, 1, VIEWS_AT_AN_END) * min(middle, half_fan)
    ends = [np.unique(_nearest(angles, near_the_middle + turn)) for turn in (0, 180)]
    if min(map(len, ends)) < 3:
        return
    frames, lattice = _frames_of(scan, views[np.concatenate(ends)])
    frames_at_the_ends = np.split(frames, [len(ends[0])])
    fan_angles = cone.fan_angles_deg(lattice.across - axis)

    def mirror(direction: int, stride: int) -> list[Relation]:
        first, opposite = (
            _parallel_view(own[::stride], angles[end][::stride], middle + turn, direction * fan_angles)
            for own, end, turn in zip(frames_at_the_ends, ends, (0, 180), strict=True)
        )
        return [Mirror(first, opposite)]

    yield _Comparison(mirror(1, 1), mirror(1, 2), lattice)
    if not scan.direction_is_known:
        yield _Comparison(mirror(-1, 1), mirror(-1, 2), lattice)


def _parallel_view(frames: np.ndarray, angles: np.ndarray, wanted: float, fan_angles: np.ndarray) -> np.ndarray:
    """The parallel view at the `wanted` angle. A column is NaN if the frames do not reach its ray."""
    rebinning = Rebinning.of(angles, np.array([wanted]), fan_angles)
    return np.where(rebinning.is_measured, rebinning.applied_to(frames)[0], np.float32(np.nan))


def _moments(scan: Scan, views: np.ndarray, angles: np.ndarray) -> Iterator[_Comparison]:
    chosen = np.unique(_nearest(angles, np.linspace(0, angles[-1], VIEWS_FOR_MOMENTS)))
    frames, lattice = _frames_of(scan, views[chosen])
    if len(chosen) < FEWEST_VIEWS or not is_in_view(frames):
        return
    frames -= air_level(frames)
    yield _Comparison([SteadyMass(frames, angles[chosen])], [SteadyMass(frames[::2], angles[chosen][::2])], lattice)


def _tilts_of_a_sheet(scan: Scan, views: np.ndarray, angles: np.ndarray) -> Iterator[_Comparison]:
    """The comparison of a wide specimen's tilts. What lies deep in it moves too, but only across the axis."""
    tilts = (angles - (angles[0] + angles[-1]) / 2 * (angles[0] * angles[-1] >= 0) + 180) % 360 - 180
    sides = [np.unique(_nearest(tilts, sign * np.array(TILTS_OF_A_SHEET))) for sign in (1, -1)]
    if min(map(len, sides)) < 3 or abs(tilts[np.concatenate(sides)]).max() > 75:
        return
    if scan.shape[1] < scan.shape[2] / 3:  # a strip holds too little
        return
    # Frames that were turned have corners that were made up, and those would mislead.
    frames, lattice = _frames_of(scan.without(Roll), views[np.concatenate(sides)])
    one_way, the_other = (
        [Foreshortened(own[first : first + 2], tilts[side[first : first + 2]]) for first in range(len(side) - 1)]
        for own, side in zip(np.split(frames, [len(sides[0])]), sides, strict=True)
    )
    # The error that depth causes changes its sign with the tilt, so one way alone is the second opinion.
    yield _Comparison([*one_way, *the_other], [*one_way], lattice, is_exact=False, so_far=scan.roll.degrees)
