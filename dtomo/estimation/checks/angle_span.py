"""Angles that span more or less than the views do: a full turn given as half, or radians taken for degrees.

It needs neither the axis nor all of the object in view, and it holds for a fan.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.checks.matching import best_match
from dtomo.estimation.checks.moments import ViewMoments
from dtomo.estimation.checks.view_order import moves_along_the_axis, steps_are_broad
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import TINY, height_of, in_bins, rms
from dtomo.geometry import CircularGeometry
from dtomo.geometry.rebinning import Rebinning

MOST_VIEWS = 96
COLUMNS = 64
FEWEST_OPPOSITE_VIEWS = 24
LEAST_COLUMNS = 0.15  # the share of them that must have a mirror image on the detector
CHANCE = 3  # standard deviations
RAYS_ALIKE = 12  # neighbours that share their noise and their detail

FEWEST_VIEWS = 12
RADIANS = 7  # a span of fewer degrees is likelier one of radians
SYMMETRIC_SPAN = 165
WIDEST_SPAN = 1100  # degrees, that is tried
BETTER = 2.5  # times, that another span must fit
LEAST_ERROR = 0.025  # of the span
LEAST_ERROR_OF_A_CONE = 0.25
MEETS = 2.0  # times the misfit of neighbours
PARTS = 1.45  # times the misfit of the views that meet
TRIAL_ARCS = np.arange(204.0, 370, 3)  # degrees, in which enough rays have an opposite
SHORTEST_ARC = 200  # in which the given angles can be confirmed
CONFIRMED = 0.4  # an agreement of opposite rays
LONG_ARC = 235  # in less, one part of the object at the start may mirror another at the end by chance


@dataclass(frozen=True)
class OppositeRays:
    changes: np.ndarray  # (view, column): how each ray changes with the angle. Stripes and what is round do not.
    fan_deg: np.ndarray  # the angle of each column's ray, from the middle one

    @classmethod
    def of(cls, subscan: FileSubscan, geometry: CircularGeometry) -> "OppositeRays | None":
        """The subscan's rays, or None unless the angles go in even steps."""
        from scipy.ndimage import gaussian_filter

        order = np.argsort(geometry.angles_deg, kind="stable")
        steps = np.diff(geometry.angles_deg[order])
        if len(order) < FEWEST_OPPOSITE_VIEWS or not 0 < steps.max() <= 2 * steps.mean():
            return None
        sinogram = subscan.coarse[:, subscan.level_row] if geometry.is_cone else subscan.coarse.mean(axis=1)
        sinogram = in_bins(sinogram[order], COLUMNS)
        bins = sinogram.shape[1]
        fan_deg = geometry.fan_angles_deg((np.arange(bins) - (bins - 1) / 2) * geometry.detector_shape[1] / bins)
        stride = len(order) / min(len(order), MOST_VIEWS)
        smooth = gaussian_filter(sinogram, (0.7 * stride, 0.7), mode="nearest")
        places = np.linspace(0, len(order) - 1, min(len(order), MOST_VIEWS))
        changes = np.diff(smooth[places.round().astype(int)], axis=0)
        return cls(changes - changes.mean(axis=1, keepdims=True), fan_deg)

    def agreement(self, arc_deg: float) -> float:
        """The correlation of opposite rays beyond chance, if the first view and the last are so far apart.

        It is the best over all axes and both directions of rotation, and NaN if too few rays have an opposite.
        """
        directions = (1, -1) if self.fan_deg.any() else (1,)
        return float(np.fmax.reduce([self._agreement(arc_deg, direction) for direction in directions]))

    def _agreement(self, arc_deg: float, direction: int) -> float:
        views, columns = self.changes.shape
        views_a_degree = views / arc_deg
        lead = direction * self.fan_deg * views_a_degree  # the fan's angles, counted in views
        reach = ceil(abs(lead).max())
        places = np.arange(-reach, views + reach - 180 * views_a_degree)
        first, has_first = self._parallel_views(places, lead)
        second, has_second = self._parallel_views(places + 180 * views_a_degree, lead)

        def over_mirrored_pairs(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.fft.irfft((np.fft.rfft(one, 2 * columns) * np.fft.rfft(other, 2 * columns)).sum(axis=0))

        pairs = over_mirrored_pairs(has_first, has_second)
        energy = over_mirrored_pairs(first**2, has_second) + over_mirrored_pairs(has_first, second**2)
        usual_energy = 2 * np.mean(self.changes**2) * pairs
        overlap = columns - abs(np.arange(2 * columns) - columns + 1)
        is_telling = (overlap >= LEAST_COLUMNS * columns) & (pairs > 10 * RAYS_ALIKE)
        if not is_telling.any():
            return np.nan
        correlation = 2 * over_mirrored_pairs(first, second) / (energy + 0.01 * usual_energy + TINY)
        significance = np.arctanh(correlation.clip(-0.999, 0.999)) - CHANCE * np.sqrt(RAYS_ALIKE / pairs.clip(1))
        return float(np.tanh(significance[is_telling].max()))

    def _parallel_views(self, places: np.ndarray, lead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in the parallel views at these fractional `places`, and whether each ray was measured."""
        rebinning = Rebinning.of(np.arange(len(self.changes)), places, lead)
        between = rebinning.applied_to(self.changes[:, None])[:, 0]
        return between * rebinning.is_measured, rebinning.is_measured.astype(float)


def check(subscan: FileSubscan) -> Iterator[Finding]:
    geometry = subscan.geometry.circular
    if geometry is None or geometry.views < FEWEST_VIEWS or subscan.coarse.shape[2] < 16:
        return
    angles = geometry.angles_deg
    all_angles = subscan.scan.geometry.angles_deg
    assert all_angles is not None
    span = np.ptp(all_angles) * len(all_angles) / (len(all_angles) - 1)
    if not span:
        return
    moments = _moments_of(subscan)
    true_span = None
    if moments is not None:
        true_span = _span_by_moments(moments, angles, span, is_cone=geometry.is_cone)
        if true_span is None:
            true_span = _turn_by_fine_moments(moments, angles, span)
        if true_span is None and _confirm(moments, angles):
            return
    by_angle = subscan.coarse[np.argsort(angles, kind="stable")]
    rays = OppositeRays.of(subscan, geometry)
    as_given = np.nan
    if rays is not None and SHORTEST_ARC < np.ptp(angles) < WIDEST_SPAN:
        as_given = rays.agreement(float(np.ptp(angles)))
    if true_span is None and as_given > CONFIRMED:
        return
    if true_span is None:
        true_span = _span_by_its_ends(by_angle, span, is_cone=geometry.is_cone)
    if true_span is None and rays and (geometry.is_cone or not _may_be_half_a_turn(by_angle, span)):
        true_span = _span_by_opposite_rays(rays, as_given, geometry, span)
    if true_span is None and span < RADIANS and _turns_far(by_angle):
        true_span = float(np.degrees(span))
    if true_span is None:
        if moments is not None and _contradict(moments, angles, subscan):
            yield Finding(
                cause="angle-order",
                text="The shapes of the views do not follow their angles, as they would for any rigid object.",
                remedy="Check that the angles are those of this scan, and are listed in the order of the frames.",
                ends_the_checks=True,
            )
        return

    text = f"The angles span {span:.4g}°, but the views do not fit that"
    remedy = "Give the true angles with --angles."
    if true_span:
        text += f", and turn by about {true_span:.0f}°"
        remedy = _remedy(span, true_span)
    yield Finding(cause="angle-span", text=f"{text}.", remedy=remedy, ends_the_checks=True)


def _moments_of(subscan: FileSubscan) -> ViewMoments | None:
    if subscan.is_dead.any():  # what stands in for those pixels is too rough for them
        return None
    return ViewMoments.of(subscan.coarse)


def _turn_by_fine_moments(moments: ViewMoments, angles: np.ndarray, span: float) -> float | None:
    """A half or a full turn, if it explains the fine moments. Shorter spans would fit anything that is smooth."""
    given = moments.fine_misfit(angles)
    for turn in (360.0, 180.0):
        spans = (turn, turn * len(angles) / (len(angles) - 1))  # without the end, and with it
        left = min(moments.fine_misfit(angles * trial / span) for trial in spans)
        is_explained = left < max(0.3 * moments.fine_variation, 1.3)
        if abs(turn / span - 1) > 0.2 and is_explained and given > 1.7 * max(left, 0.8):
            return turn
    return None


def _contradict(moments: ViewMoments, angles: np.ndarray, subscan: FileSubscan) -> bool:
    """Whether the moments contradict the angles. A cone, hardening and creep bend them too, but smoothly."""
    if moves_along_the_axis(subscan.coarse) or not steps_are_broad(in_bins(subscan.coarse, 32)[np.argsort(angles)]):
        return False
    in_order = moments.fine[:, np.argsort(angles)]
    roughness = rms(np.diff(in_order, 2, axis=1)) / np.sqrt(6)
    misfit = moments.fine_misfit(angles)
    least_share = 0.25 + 0.25 * subscan.geometry.is_cone
    return misfit > max(2.5, least_share * moments.fine_variation) and roughness > 0.3 * misfit


def _remedy(span: float, true_span: float) -> str:
    if abs(np.degrees(span) / true_span - 1) < 0.1:
        return "They seem to be radians: say --angle-unit rad."
    if abs(np.radians(span) / true_span - 1) < 0.1:
        return "They seem to be degrees: say --angle-unit deg."
    for turn, name in ((180, "half a turn"), (360, "a full turn"), (720, "two turns")):
        if abs(true_span / turn - 1) < 0.04 and abs(span / turn - 1) > 0.04:
            return f"For {name} in even steps, give --angles 0:{turn}."
    return f"Give the true angles, as with --angles 0:{true_span:.0f}."


def _confirm(moments: ViewMoments, angles: np.ndarray) -> bool:
    """Whether the moments change enough to tell, and follow the angles."""
    return bool(np.all(moments.misfits(angles) < 3) and np.count_nonzero(moments.variations > 15) >= 2)


def _span_by_moments(moments: ViewMoments, angles: np.ndarray, span: float, *, is_cone: bool) -> float | None:
    """The span that explains the moments, if it does so far better than the one that is given."""

    def misfit(trial_span: float) -> float:
        # The geometric mean, so that jitter, which spoils only the first, does not drown the others.
        return float(np.sqrt(np.prod(1 + moments.misfits(angles * trial_span / span) ** 2)))

    given = misfit(span)
    if given < BETTER**2:
        return None
    widest = min(WIDEST_SPAN, 40 * len(angles))  # beyond which the third moment is aliased
    trials = np.arange(30.0, widest, 15)
    best = min(trials, key=misfit)
    best = min(best + np.arange(-10, 11.0), key=misfit)

    least_error = LEAST_ERROR
    if is_cone:
        least_error = LEAST_ERROR_OF_A_CONE
    left = moments.misfits(angles * best / span)
    as_given = moments.misfits(angles)
    is_better = as_given > BETTER * np.maximum(left, 1)
    is_worse = left > 1.5 * np.maximum(as_given, 1)
    is_explained = left < np.maximum(0.3 * moments.variations, 1.5)
    if abs(best / span - 1) < least_error or is_worse.any() or not (is_better & is_explained).any():
        return None
    # A drifting stage bends the path of the centre alone. A wrong span shows in the shape too, if the shape turns.
    if not is_better[1:].any() and abs(np.log(best / span)) < 0.4:
        return None
    return float(best)


def _span_by_its_ends(values: np.ndarray, span: float, *, is_cone: bool) -> float | None:
    """The span by the end views, which repeat after a full turn and mirror each other after half a turn.

    Zero if the ends should meet and do not, and None if nothing speaks against the angles.
    """
    views = len(values)
    first = values[0]
    last = values[-1]
    pairs = ((0, 1), (-1, -2), (views // 2, views // 2 + 1))
    neighbours = max(best_match(values[one], values[other]).misfit for one, other in pairs)
    neighbours = max(neighbours, 0.002 * height_of(values))
    again = best_match(first, last).misfit
    mirrored = best_match(first, last, is_mirrored=True).misfit
    step = span / views
    is_full = abs(span - 360) < 1.5 * step
    is_half = abs(span - 180) < 1.5 * step

    has_another_unit = span < RADIANS or span > 5000
    repeats = again < MEETS * neighbours and mirrored > PARTS * max(again, neighbours)
    mirrors = mirrored < MEETS * neighbours and again > PARTS * max(mirrored, neighbours)
    # An object with a symmetry repeats itself sooner, and the two ends of a tilt series can be alike too.
    is_far_from_whole_turns = span > SYMMETRIC_SPAN and abs((span + 180) % 360 - 180) > max(10, 5 * step)
    if is_cone and not has_another_unit:  # the ends of its short scans may be roughly alike too
        repeats &= again < 1.2 * neighbours
    if repeats and (is_far_from_whole_turns or has_another_unit):
        return 360.0
    if mirrors and (is_full or has_another_unit):
        return 180.0
    is_far_from_half = 100 < span < 500 and abs(span - 180) > max(10, 5 * step)
    if mirrors and is_far_from_half and not is_cone and _only_the_ends_mirror(values, mirrored, neighbours):
        return 180.0
    # A specimen that shrinks or creeps also keeps the ends apart, but not by as much as turning does.
    others = values[(np.linspace(0.2, 0.8, 5) * views).astype(int)]
    far = np.median([best_match(first, other).misfit for other in others])
    least = max(2 * MEETS * neighbours, 0.4 * far)
    if (is_full and again > least) or (is_half and not is_cone and mirrored > least and _is_near_the_middle(values)):
        return 0.0
    return None


def _may_be_half_a_turn(values: np.ndarray, span: float) -> bool:
    """Whether the scan may be half a turn or less, as stated. A ring of rods would pass for more in that."""
    if RADIANS < span < SYMMETRIC_SPAN:
        return True
    if not SYMMETRIC_SPAN <= span < TRIAL_ARCS[0] or not _is_near_the_middle(values):
        return False
    again = best_match(values[0], values[-1]).misfit
    return best_match(values[0], values[-1], is_mirrored=True).misfit < PARTS * again


def _span_by_opposite_rays(
    rays: OppositeRays, as_given: float, geometry: CircularGeometry, span: float
) -> float | None:
    """The true span, if it is well over half a turn. `as_given` is the rays' agreement under the given angles."""
    arc = float(np.ptp(geometry.angles_deg))
    agreements = np.nan_to_num([rays.agreement(trial) for trial in TRIAL_ARCS])
    best = TRIAL_ARCS[agreements.argmax()]
    least = 0.85
    if geometry.is_cone and best >= LONG_ARC and arc > SYMMETRIC_SPAN:
        least = 0.5
    if as_given < 0.15 and arc >= TRIAL_ARCS[0]:  # so the angles are wrong in any case
        least = 0.45
    if agreements.max() < least or abs(best / arc - 1) < 0.2:
        return None
    # An object with a symmetry mirrors itself more than once.
    others = [*agreements[abs(TRIAL_ARCS / best - 1) > 0.2], *(rays.agreement(best * times) for times in (5 / 3, 2, 3))]
    if np.nanmax(others) > 0.8 * agreements.max():
        return None
    return float(best * span / arc)


def _only_the_ends_mirror(values: np.ndarray, of_the_ends: float, neighbours: float) -> bool:
    """Whether only the end views mirror each other. About a plane of symmetry, all views would."""
    quarter = len(values) // 4
    inner = best_match(values[quarter], values[-1 - quarter], is_mirrored=True).misfit
    return of_the_ends < 1.2 * neighbours and inner > MEETS * neighbours


def _turns_far(values: np.ndarray) -> bool:
    """Whether the views change by more than a few degrees would make them."""
    profiles = in_bins(values, 16)
    neighbours = rms(np.diff(profiles, axis=0))
    change = rms(profiles - profiles.mean(axis=0))
    return change > max(neighbours, 0.015 * height_of(profiles))


def _is_near_the_middle(values: np.ndarray) -> bool:
    """Whether the axis can be near enough to the middle for the mirror image to overlap."""
    profile = values.mean(axis=(0, 1))
    profile = profile - profile.min()
    centre = profile @ np.linspace(-1, 1, len(profile)) / max(profile.sum(), 1e-30)
    return bool(abs(centre) < 0.25)
