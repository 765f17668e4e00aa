"""A beam that is not as bright as in the flats, or that drifts or flickers. It adds one number to all of a view."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.air import Air, air_in
from dtomo.estimation.checks.finding import Finding, Mend
from dtomo.estimation.checks.matching import best_match
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.misfit.guesses import best_as_stated
from dtomo.estimation.misfit.proof import PROVED, REFUTED, with_other_levels
from dtomo.estimation.statistics import height_of, in_bins, rms
from dtomo.geometry import Geometry
from dtomo.geometry.coverage import around_the_circle
from dtomo.scans.corrections.beam_levels import BeamLevels

FEWEST_VIEWS = 5
FEWEST_COLUMNS = 16
# As shares of the object's height. Less does no harm that shows.
LEAST_OFFSET = 0.03
LEAST_CHANGE = 0.012
LEAST_LEVEL = 0.004  # as a line integral, whatever the object
SIGMAS = 3

# Of `_uneven_air`, as Diamond's test scan in Savu has it and the drawn wide objects do not.
UNEVEN_STRIPS = 16
STILL = 0.25  # of the most that any strip changes
LEAST_UNEVEN = 0.1  # as a line integral, and of the object's height

STRIPS = 6
FEWEST_VIEWS_WITHOUT_AIR = 12
COMMON = 2.5  # times as much as the strips change each by itself


def check_what_is_stated(subscan: FileSubscan) -> Iterator[Finding]:
    """Checks the file's exposure times and monitor, which are believed unless the air in the views contradicts them."""
    scan = subscan.scan
    if scan.signal != "counts" or not scan.stated_beam:
        return
    seen = subscan.coarse.mean(axis=(1, 2))
    air = air_in(subscan.coarse)
    if air is not None:
        seen = air.levels

    def misfit(levels: np.ndarray) -> float:
        left = seen - levels[subscan.views]
        if air is None or not scan.flat_field.flats:  # then only the changes can be compared
            left = left - left.mean()
        return rms(left)

    best = min(scan.stated_beam, key=lambda stated: misfit(-np.log(stated.ratios)))
    levels = -np.log(best.ratios)
    if not scan.flat_field.flats:  # the open beam was read off the views themselves
        levels -= np.median(levels)
    if rms(levels) < LEAST_LEVEL or misfit(levels) > 1.05 * misfit(0 * levels) + 1e-6:
        return
    if _misfit_left(subscan, levels) < REFUTED:
        yield _finding(subscan, levels, f"The file's {best.source} say that {_described(levels)}.", "those")


def check(subscan: FileSubscan) -> Iterator[Finding]:
    values = subscan.coarse
    height = height_of(values)
    if len(values) < FEWEST_VIEWS or values.shape[2] < FEWEST_COLUMNS or not height:
        return
    angles = subscan.geometry.angles_deg

    air = air_in(values)
    if air is not None and _is_felt_all_across(air, values) and not _is_a_slab(air, angles):
        source = "the air at the sides"
        offset = float(air.levels.mean())
        changes = air.levels - offset
        if rms(changes) < SIGMAS * air.noise:
            changes = 0 * changes
        if offset > 0 and air.slope > 0.15 * offset:  # it is the flank of a rod or a tube that is wider than the view
            offset = 0.0
    else:
        source = "the views' mass"
        changes = flicker_of(values, angles)
        changes += drift_of(values - changes[:, None, None], subscan.geometry)
        offset = _brighter_than_air(values, changes)

    least_level = LEAST_LEVEL * (subscan.scan.signal != "line-integrals")
    changes_matter = rms(changes) > max(LEAST_CHANGE * height, least_level)
    least_offset = LEAST_OFFSET * height
    if subscan.scan.signal == "counts" and not subscan.scan.flat_field.flats:
        least_offset *= 1.5  # the open beam was itself read off the sides
    if not changes_matter and abs(offset) < max(least_offset, least_level):
        yield from _uneven_air(subscan)
        return
    if subscan.scan.signal == "line-integrals" and source != "the air at the sides" and not changes_matter:
        return
    levels = np.interp(np.arange(subscan.scan.shape[0]), subscan.views, offset + changes)
    # Air that reads a steady level in every view is the proof itself. It may be too narrow for a trial to see.
    most_left = REFUTED if source == "the air at the sides" and not changes_matter else PROVED
    if _misfit_left(subscan, levels) > most_left:  # so what was measured is no level, as with fringes or stripes
        return
    if subscan.scan.signal == "line-integrals":
        text = f"The background is not zero: {source} puts it at {levels.min():.3g} to {levels.max():.3g}."
    else:
        text = f"By {source}, {_described(levels)}."
    yield _finding(subscan, levels, text, "that")


def _misfit_left(subscan: FileSubscan, levels: np.ndarray) -> float:
    """That of views that a trial has not seen, once these levels are taken off, against what it is with them."""
    small = subscan.small
    if small is None or not small.can_tell:
        return 0.0  # too little for a trial, or no geometry: the levels' own measure must do
    return with_other_levels(best_as_stated(small, subscan.scan).model, small.evened_out(levels))


def _uneven_air(subscan: FileSubscan) -> Iterator[Finding]:
    """Finds rows in which nothing turns, that absorb all the same, and most at their sides. No solid object does."""
    values = in_bins(subscan.coarse, UNEVEN_STRIPS)
    standing = values.mean(axis=0)
    turning = values - standing
    sway = (turning - np.median(turning, axis=(1, 2), keepdims=True)).std(axis=0)
    level = float(standing.min())
    if not subscan.scan.flat_field.flats or level < max(LEAST_UNEVEN, LEAST_UNEVEN * height_of(values)):
        return
    middles = standing[:, standing.shape[1] // 4 : -(standing.shape[1] // 4)].mean(axis=1)
    is_empty = (sway.max(axis=1) < STILL * sway.max()) & (middles < standing[:, [0, -1]].min(axis=1))
    if not is_empty.any() or sway[:, [0, -1]].max() > STILL * sway.max():
        return
    text = (
        f"Where nothing turns, the beam is {np.exp(-standing[is_empty].max()):.2f} to {np.exp(-level):.2f} times the "
        "flats'. So those are of another beam, or a tube that is wider than the view stands about the object."
    )
    levels = np.full(subscan.scan.shape[0], np.median(standing[is_empty]))
    if _misfit_left(subscan, levels) < PROVED:
        yield _finding(subscan, levels, text, "the middle of that range")
        return
    remedy = (
        "The volume shows either as a halo. Give --flats that were taken with this beam, and through any such tube."
    )
    yield Finding(cause="beam-level", text=text, remedy=remedy)


def _is_felt_all_across(air: Air, values: np.ndarray) -> bool:
    """Whether the air's changes move the views' means too, as the beam's do and those of a passing object do not."""
    changes = air.levels - air.levels.mean()
    if rms(changes) < max(SIGMAS * air.noise, LEAST_CHANGE * height_of(values)):
        return True
    return bool(values.mean(axis=(1, 2)) @ changes > 0.5 * changes @ changes)


def _is_a_slab(air: Air, angles_deg: np.ndarray | None) -> bool:
    """Whether the air is really an even slab, as under a tilt series, which thickens as 1 / cos of the tilt."""
    if angles_deg is None or np.ptp(angles_deg) >= 175 or not np.ptp(air.levels):
        return False
    middle = (angles_deg.min() + angles_deg.max()) / 2
    leeway = 89 - np.ptp(angles_deg) / 2
    for face_on in middle + np.linspace(-1, 1, 21) * min(leeway, 30):
        thickness = 1 / np.cos(np.radians(angles_deg - face_on))
        # Flicker on top of it should not hide it.
        if np.corrcoef(thickness, air.levels)[0, 1] > max(0.4, 3 / np.sqrt(len(thickness) + 3)):
            is_a_bowl = np.corrcoef(angles_deg, air.levels)[0, 1] ** 2 < 0.95
            if is_a_bowl:
                return True
    return False


def _brighter_than_air(values: np.ndarray, changes: np.ndarray) -> float:
    """The least error of the level, from views that seem to let through more than the whole beam."""
    stretches = np.lib.stride_tricks.sliding_window_view(values.mean(axis=0), values.shape[2] // 6, axis=1)
    profile = np.median(stretches, axis=2) - changes.mean()  # without stripes and fringes
    return min(0.0, float(np.percentile(profile, 3)))


def _described(levels: np.ndarray) -> str:
    beam = np.exp(-levels.clip(-50, 50))
    if np.ptp(levels) < 0.02:
        return f"the beam's intensity is {beam.mean():.3g} times the open beam's, as with another exposure"
    verb = "drifts"
    if np.std(np.diff(levels)) > 0.7 * np.std(levels):
        verb = "flickers"
    return f"the beam's intensity {verb} between {beam.min():.3g} and {beam.max():.3g} times the open beam's"


def _finding(subscan: FileSubscan, levels: np.ndarray, text: str, by: str) -> Finding:
    """The finding whose mend takes off these `levels`, of which there is one for each of the scan's views."""
    evened = subscan.evened_out(levels)
    if so_far := subscan.scan.correction(BeamLevels):
        levels = levels + so_far.levels
    return Finding(
        cause="beam-level",
        text=text,
        remedy="--mend evens the views out.",
        mend=Mend(f"Each view is evened out by {by}.", BeamLevels(levels.astype(np.float32)), subscan=evened),
        is_by_view=bool(np.ptp(levels) > 0) and by == "that",
    )


def flicker_of(values: np.ndarray, angles_deg: np.ndarray | None) -> np.ndarray:
    """The flicker without any air: the changes of mass that are alike all across, and not smooth in the angle."""
    views = len(values)
    if views < FEWEST_VIEWS_WITHOUT_AIR:
        return np.zeros(views)
    order = np.arange(views)
    places = order.astype(float)
    if angles_deg is not None:
        order, places = around_the_circle(angles_deg)
    strips = in_bins(values.mean(axis=1), STRIPS)[order]

    jumps = np.diff(strips, 2, axis=0)
    common = jumps.mean(axis=1)
    is_alike_all_across = rms(common) > COMMON * rms(jumps - common[:, None])
    mass = strips.mean(axis=1)
    is_rough = rms(np.diff(mass, 4)) / np.sqrt(70) > 0.6 * rms(common) / np.sqrt(6)
    flicker = np.zeros(views)
    if is_alike_all_across and is_rough and np.median(abs(common)) > 0.1 * rms(common):
        flicker[order] = mass - _smooth_part(mass, places)
    return flicker


def _smooth_part(mass: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The polynomial whose degree the Bayesian information criterion picks."""
    views = len(mass)
    scaled = 2 * places / places[-1] - 1
    best_score = np.inf
    best = mass
    for degree in range(min(24, views // 4) + 1):
        basis = np.polynomial.chebyshev.chebvander(scaled, degree)
        fit = basis @ np.linalg.lstsq(basis, mass)[0]
        score = 2 * views * np.log(rms(mass - fit) + 1e-12) + degree * np.log(views)
        if score < best_score:
            best_score = score
            best = fit
    return best


def drift_of(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The drift without any air, from the step between the first view and its repeat or its mirror image."""
    views = len(values)
    no_drift = np.zeros(views)
    if geometry.angles_deg is None or views < FEWEST_VIEWS_WITHOUT_AIR:
        return no_drift
    angles = geometry.angles_deg
    steps = np.diff(angles)
    if not ((steps >= 0).all() or (steps <= 0).all()):
        return no_drift
    turned = abs(angles - angles[0])
    step = turned[-1] / (views - 1)
    is_mirrored = turned[-1] < 360 - 1.5 * step
    period = 360 - 180 * is_mirrored
    if turned[-1] < period - 1.5 * step or (is_mirrored and geometry.is_cone):
        return no_drift

    last = int(np.argmin(abs(turned - period)))
    match = best_match(values[0], values[last], is_mirrored=is_mirrored)
    usual_step = rms(np.diff(values.mean(axis=(1, 2))))
    if abs(match.offset) < 2 * match.misfit or abs(match.offset) < 6 * usual_step:
        return no_drift
    # The beam is taken to have been that of the flats at the start.
    return match.offset * np.arange(views) / last
