"""Which directions a circular scan covers, and how often it measures each line."""

from typing import NamedTuple, TypeGuard

import numpy as np

from dtomo.geometry.circular import CircularGeometry
from dtomo.geometry.vectors import VectorGeometry

FULL_TURN_DEG = 350  # an arc this long counts as a whole turn
HALF_TURN_DEG = 170  # and one this long as half a turn
ANGLE_DECIMALS = 6  # angles that agree to this many are one direction

# The widest gap is a hole in the scan if it exceeds both these multiples, of the usual step and of the next widest.
HOLE_IN_STEPS = 3.5
HOLE_IN_GAPS = 1.5

NARROW_FADE = 0.1  # of the detector's shorter side of the axis, where the axis is near the middle
LEAST_OVERSCAN_DEG = 10  # the two ends of an arc together fade over at least this
TINY_TRUST = 1e-12  # gives a ray its whole line where neither it nor its mirror is trusted


class Arc(NamedTuple):
    """The directions that a scan covers, in degrees."""

    begin: float
    span: float
    step: float  # the usual one between neighbouring views


def _folded(angles_deg: np.ndarray, period: float) -> np.ndarray:
    """The angles within one period. Rounding may reach the period itself, so they are folded twice."""
    return np.round(angles_deg % period, ANGLE_DECIMALS) % period


def _gaps_after(directions: np.ndarray, period: float) -> np.ndarray:
    """The angle from each of the sorted directions to the next, round the circle."""
    return np.diff(directions, append=directions[0] + period)


def arc(angles_deg: np.ndarray, period: float = 360.0) -> Arc:
    """Where the covered arc begins, how long it is, and the usual step.

    It leaves out the widest gap, if that is one.
    """
    directions = np.unique(_folded(angles_deg, period))
    if len(directions) < 2:
        return Arc(float(directions[0]), span=0.0, step=0.0)
    gaps = _gaps_after(directions, period)
    widest = int(np.argmax(gaps))
    others = np.delete(gaps, widest)
    step = float((others**2).sum() / others.sum())  # not the median, which a second turn's near-repeats would take
    if gaps[widest] <= max(HOLE_IN_STEPS * step, HOLE_IN_GAPS * others.max()):
        return Arc(float(directions[0]), period, step)
    # The views at the two ends each stand for half a step beyond themselves.
    after_hole = directions[(widest + 1) % len(directions)]
    return Arc(float(after_hole - step / 2), float(period - gaps[widest] + step), step)


def along_the_arc(angles_deg: np.ndarray) -> np.ndarray:
    """Each view's angle from the beginning of the covered arc."""
    return (angles_deg - arc(angles_deg).begin) % 360


def around_the_circle(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The views in the order of their directions, from the widest gap on, and those directions as rising angles."""
    directions = angles_deg % 360
    order = np.argsort(directions, kind="stable")
    gaps = _gaps_after(directions[order], 360)
    order = np.roll(order, -1 - int(np.argmax(gaps)))
    return order, (directions[order] - directions[order[0]]) % 360


def seen_radius(geometry: CircularGeometry) -> float:
    """How far from the axis the detector sees, in its own pixels."""
    last_column = geometry.detector_shape[1] - 1
    center = float(np.mean(geometry.center))
    return max(center, last_column - center) + 0.5


def is_full_turn(geometry: CircularGeometry | VectorGeometry) -> TypeGuard[CircularGeometry]:
    return geometry.angles_deg is not None and arc(geometry.angles_deg).span >= FULL_TURN_DEG


def has_a_wedge(geometry: CircularGeometry) -> bool:
    """Whether a range of directions is missing, as in a tilt series."""
    return arc(geometry.angles_deg, 180.0).span < HALF_TURN_DEG


def share_of_enough_views(geometry: CircularGeometry) -> float:
    """The number of views, over the π/2 for each column that would leave no gaps between their spokes."""
    return geometry.views / (np.pi / 2 * geometry.detector_shape[1])


def is_offset_axis(geometry: CircularGeometry | VectorGeometry) -> TypeGuard[CircularGeometry]:
    """A full turn with the axis in an outer third of the detector, which doubles the width that is seen."""
    if not is_full_turn(geometry):
        return False
    _, columns = geometry.detector_shape
    return is_near_a_side(float(np.mean(geometry.center)) - (columns - 1) / 2, columns)


def is_near_a_side(off_middle: float, columns: int) -> bool:
    """Whether an axis that lies so many columns from the detector's middle is in an outer third."""
    return abs(off_middle) > columns / 6


def _view_shares(angles_deg: np.ndarray, period: float) -> np.ndarray:
    """The angle, in radians, that each view stands for. Repeated views split theirs."""
    covered = arc(angles_deg, period)
    directions, direction_of_view, repeats = np.unique(
        _folded(angles_deg, period), return_inverse=True, return_counts=True
    )
    gaps_after = _gaps_after(directions, period)
    if covered.span < period and covered.step:
        gaps_after[np.argmax(gaps_after)] = covered.step  # no view stands for the hole
    gaps_before = np.roll(gaps_after, 1)
    return np.radians((gaps_after + gaps_before) / 2 / repeats)[direction_of_view]


def _smooth_rise(distance: np.ndarray, width: float) -> np.ndarray:
    """A smooth step from 0 where `distance` is zero or less, to 1 where it is `width` or more."""
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2


def ray_weights(geometry: CircularGeometry) -> np.ndarray:
    """For each (view, column), its share of the integral over directions. The rays along one line sum to one.

    A line is met again by the mirrored column, half a turn on. Each of the two gets a trust that fades smoothly
    towards the ends of the arc and of the detector, and its share of both: Parker's and Wang's weights in one.
    """
    angles = geometry.angles_deg
    _, columns = geometry.detector_shape
    begin, span, _ = arc(angles)
    if not geometry.is_cone and span < FULL_TURN_DEG:
        # Parallel views half a turn apart are one direction, so the columns of a view all weigh the same.
        return np.broadcast_to(_view_shares(angles, 180.0)[:, None], (len(angles), columns))

    center = float(np.mean(geometry.center))
    offsets = np.arange(columns) - center
    fan_angles = geometry.fan_angles_deg(offsets)

    shorter_side = min(center, columns - 1 - center)
    fading_part = 1 if is_offset_axis(geometry) else NARROW_FADE
    fade_columns = max(1.0, shorter_side * fading_part)
    fade_deg = max(span - 180, LEAST_OVERSCAN_DEG) / 2

    def trust(angle: np.ndarray, offset: np.ndarray) -> np.ndarray:
        to_detector_edge = np.minimum(center + offset + 0.5, columns - 0.5 - center - offset)
        on_detector = _smooth_rise(to_detector_edge, fade_columns)
        if span == 360:  # a whole circle has no ends
            return on_detector
        along_arc = (angle - begin) % 360
        to_arc_end = np.minimum(along_arc, span - along_arc)
        return on_detector * _smooth_rise(to_arc_end, fade_deg)

    own = trust(angles[:, None], offsets)
    mirrored = trust(angles[:, None] + 180 - 2 * fan_angles, -offsets)
    return _view_shares(angles, 360.0)[:, None] * (own + TINY_TRUST) / (own + mirrored + TINY_TRUST)
