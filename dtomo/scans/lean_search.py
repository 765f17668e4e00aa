"""How far the axis leans in the detector's plane: which frames can tell, and whether what they tell is certain."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import FULL_TURN_DEG, arc
from dtomo.scans.coarse_frames import FEWEST_ROWS, coarse_frames
from dtomo.scans.lean_fit import Lattice, Lean, Mirror, Moments, Relation, fit_lean
from dtomo.scans.moments import air_level, is_in_view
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

LEAST_MOVE = 0.15  # pixels. Resampling the frames would cost more than such a lean does.
LEAST_GAIN = 0.6  # of the misfit that is left, for that which the lean explains
ERRORS = 5  # standard ones, that a lean must be from zero
LARGEST_DISAGREEMENT = 0.4  # of a second opinion, as a share of the lean


class _Trial(NamedTuple):
    relations: list[Relation]
    second_opinion: list[Relation]  # from fewer or other frames, which errs in another way
    lattice: Lattice


def find_lean(scan: Scan, views: np.ndarray, axis: float, *, object_is_in_view: bool) -> Lean | None:
    """What is left after the scan's own `lean_deg`, if that is certain and large enough to matter.

    Only some of the `views` are read. `axis` is a first guess of its column in the sinogram.
    """
    _, rows, columns = scan.shape
    if rows < FEWEST_ROWS or columns < FEWEST_COLUMNS or len(views) < FEWEST_VIEWS:
        return None
    fits = []
    for trial in _trials(scan, views, axis, object_is_in_view):
        if lean := fit_lean(trial.relations, trial.lattice, axis):
            fits.append((lean, trial))
    if not fits:
        return None
    lean, trial = min(fits, key=lambda fit: fit[0].misfit)

    move = abs(np.radians(lean.degrees)) * lean.lever
    if move < LEAST_MOVE or abs(lean.degrees) < ERRORS * lean.error:
        return None
    _, bin_width = trial.lattice.spacing
    if lean.misfit > min(move**2 / LEAST_GAIN, bin_width**2):
        return None
    second = fit_lean(trial.second_opinion, trial.lattice, lean.axis, lean.degrees)
    if second is None or abs(second.degrees - lean.degrees) > LARGEST_DISAGREEMENT * abs(lean.degrees):
        return None
    return lean


def _trials(scan: Scan, views: np.ndarray, axis: float, object_is_in_view: bool) -> Iterator[_Trial]:
    geometry = scan.geometry
    assert isinstance(geometry, CircularGeometry)
    begin, span, _ = arc(geometry.angles_deg[views])
    angles = (geometry.angles_deg[views] - begin) % 360
    order = np.argsort(angles, kind="stable")
    _, distinct = np.unique(angles[order].round(3), return_index=True)
    views = views[order][distinct]
    angles = angles[order][distinct] - angles.min()
    gap = 180 - angles[-1]
    if len(views) < FEWEST_VIEWS:
        return

    if isinstance(geometry, ConeBeam):
        if span >= FULL_TURN_DEG:
            yield _mean_of_a_turn(scan, views, angles)
        elif gap < 0:
            yield from _ends_of_an_arc(scan, geometry, views, angles, axis)
        return
    pairs = _opposite_pairs(angles)
    apart = abs(np.diff(angles[pairs]) - 180).max()
    if apart <= SMALL_GAP:
        yield _opposite_views(scan, views, angles, pairs)
    elif object_is_in_view and span >= LEAST_ARC_FOR_MOMENTS:
        yield from _moments(scan, views, angles)
    elif apart <= LARGEST_GAP:
        yield _opposite_views(scan, views, angles, pairs)


def _nearest(angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.argmin(abs(angles - wanted[:, None]), axis=1)


def _opposite_pairs(angles: np.ndarray) -> np.ndarray:
    """Up to three pairs of places among the sorted `angles`."""
    last_with_an_opposite = np.clip(angles[-1] - 180, 0, 120)
    firsts = np.unique(_nearest(angles, np.linspace(0, last_with_an_opposite, 3)))
    return np.stack([firsts, _nearest(angles, angles[firsts] + 180)], axis=1)


def _opposite_views(scan: Scan, views: np.ndarray, angles: np.ndarray, pairs: np.ndarray) -> _Trial:
    """Each view of a pair is turned on by half of their gap, as the view beside it says."""
    beside = pairs + np.array([1, -1])
    frames, lattice = coarse_frames(scan, views[np.concatenate([pairs, beside]).ravel()])
    nearest, neighbours = frames.reshape(2, *pairs.shape, *frames.shape[1:])
    half_gaps = (180 - np.diff(angles[pairs])) / 2
    shares = np.clip(half_gaps / abs(angles[beside] - angles[pairs]), -1, 1)[..., None, None]
    opposite = nearest + shares * (nearest - neighbours)
    return _Trial([Mirror(*pair) for pair in opposite], [Mirror(*pair) for pair in nearest], lattice)


def _mean_of_a_turn(scan: Scan, views: np.ndarray, angles: np.ndarray) -> _Trial:
    """A cone's opposite views differ in perspective. Their mean over a turn shows rings about the axis."""
    affordable = min(len(views), PIXELS_OF_A_CONE // prod(scan.frames.shape[1:]))
    count = int(np.clip(affordable, *VIEWS_OF_A_CONE)) // 4 * 4  # so that every other view has its opposite too
    frames, lattice = coarse_frames(scan, views[_nearest(angles, np.arange(count) * 360 / count)])
    of_all = frames.mean(axis=0)
    of_half = frames[::2].mean(axis=0)
    return _Trial([Mirror(of_all, of_all)], [Mirror(of_half, of_half)], lattice)


def _ends_of_an_arc(scan: Scan, cone: ConeBeam, views: np.ndarray, angles: np.ndarray, axis: float) -> Iterator[_Trial]:
    """Near its two ends, a cone's arc has the same rays in opposite directions. They are sorted into parallel views."""
    half_fan = np.degrees(np.arctan(scan.shape[2] / 2 * cone.pixel_size / cone.source_to_detector))
    middle = (angles[-1] - 180) / 2
    near_the_middle = middle + np.linspace(-1, 1, VIEWS_AT_AN_END) * min(middle, half_fan)
    ends = [np.unique(_nearest(angles, near_the_middle + turn)) for turn in (0, 180)]
    if min(map(len, ends)) < 3:
        return
    frames, lattice = coarse_frames(scan, views[np.concatenate(ends)])
    frames_at_the_ends = np.split(frames, [len(ends[0])])
    fan_angles = np.degrees(np.arctan((lattice.across - axis) * cone.pixel_size / cone.source_to_detector))

    def mirror(direction: int, stride: int) -> list[Relation]:
        first, opposite = (
            _parallel_view(own[::stride], angles[end][::stride], middle + turn + direction * fan_angles)
            for own, end, turn in zip(frames_at_the_ends, ends, (0, 180), strict=True)
        )
        return [Mirror(first, opposite)]

    yield _Trial(mirror(1, 1), mirror(1, 2), lattice)
    if not scan.direction_is_known:
        yield _Trial(mirror(-1, 1), mirror(-1, 2), lattice)


def _parallel_view(frames: np.ndarray, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each column at its own `wanted` angle, or NaN if the frames do not reach that."""
    view = np.zeros(frames.shape[1:], np.float32)
    for frame, is_this_one in zip(frames, np.eye(len(frames)), strict=True):
        view += frame * np.interp(wanted, angles, is_this_one, left=np.nan, right=np.nan)
    return view


def _moments(scan: Scan, views: np.ndarray, angles: np.ndarray) -> Iterator[_Trial]:
    chosen = np.unique(_nearest(angles, np.linspace(0, angles[-1], VIEWS_FOR_MOMENTS)))
    frames, lattice = coarse_frames(scan, views[chosen])
    if len(chosen) < FEWEST_VIEWS or not is_in_view(frames):
        return
    frames -= air_level(frames)
    yield _Trial([Moments(frames, angles[chosen])], [Moments(frames[::2], angles[chosen][::2])], lattice)
