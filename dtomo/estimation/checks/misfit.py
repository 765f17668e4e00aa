"""The main check: what a small solve leaves unexplained, and which fault explains it. `advice` has the words."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dtomo.estimation.axis_search import rough_axis
from dtomo.estimation.checks import advice, axis_roll, movement
from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.misfit.fitting import LEAST_SHOWN, Explanation, Limit
from dtomo.estimation.misfit.guesses import BETTER_GUESS, DOUBTFUL, GROSS, about_its_axis
from dtomo.estimation.misfit.search import SMALLEST_SEEN, Diagnosis, diagnosed
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.misfit.suspects import AXIS, SPAN
from dtomo.estimation.statistics import in_bins
from dtomo.geometry.coverage import around_the_circle
from dtomo.scans.angles import shortest_sweeps, sweeps_of
from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.corrections.hardening import Hardening

# These were tuned on the drawn scans of `benchmarks/faults.py`, with the seeds under 400, and on the real scans.
LEAST_HARM = 0.1  # pixels of the sinogram, times the share. Less does not raise a volume's error by half.
BY_VIEW = 4  # times `SMALLEST_SEEN`, for a value in each view
LEAST_SHARE_BY_VIEW = 0.4  # a value for each view takes up more of that error than one for all does
RUNAWAY = 4  # times the misfit that there is, for that which a suspect would cause
LEAST_STRETCH = 0.1  # of the longest path, by undoing a hardening
LARGE = Limit(0.02, 6.0)  # a misfit that needs no suspect. Clean scans reach one of the two, and not both.
PATCHED = Limit(0.004, 3.0)  # what is left of one, where several suspects stand in for a wrong order
LARGE_OF_THE_WHOLE = 1e-3  # of all that the views hold. In a needle little turns, and any flaw is much of that.
LEAST_OF_STRAYS = 0.002  # of all that turns. A few bad views among thousands do no harm.
GROSS_SPAN = 30  # degrees
BETTER_ALONE = 0.2  # the misfit of one sweep, against that of all
SIGNS_OF_A_CHANGE = ("changing-object", "angle-order", "unexplained")
SHUFFLED = 3.0  # times as unlike as neighbours in angle would be in the best order
SMOOTHER_AS_STORED = 1.3  # or as neighbours in the file are
MOST_COMPARED = 256  # views, each with all the others


def check(subscan: FileSubscan) -> Iterator[Finding]:
    scan = subscan.scan
    if subscan.small is None or not subscan.small.can_tell:
        yield from axis_roll.check(subscan)
        return
    angles = scan.geometry.angles_deg
    if angles is not None and _first_fits_better(subscan, sweeps_of(angles)):
        yield advice.on_sweeps(scan, _shortest_sweeps(subscan))
        return

    axis_is_known = scan.center_is_given and not isinstance(scan.geometry.center, np.ndarray)
    diagnosis = diagnosed(
        subscan.likeliest_small, axis_is_known=axis_is_known, direction_is_known=scan.direction_is_known
    )
    if diagnosis.is_on_its_side:
        yield advice.on_a_horizontal_axis()
        return
    if sum(diagnosis.strays.values()) > LEAST_OF_STRAYS * scan.shape[0]:
        yield advice.on_strays(scan, sorted(diagnosis.strays))
    findings = _findings(subscan, diagnosis)
    # Half a turn fits better than a whole one under any fault of the geometry, so those are looked for first.
    may_have_changed = angles is not None and any(finding.cause in SIGNS_OF_A_CHANGE for finding in findings)
    if may_have_changed and _first_fits_better(subscan, sweeps := _shortest_sweeps(subscan)):
        of_sweeps = advice.on_sweeps(scan, sweeps)
        if len(sweeps) > 2:
            findings = [of_sweeps]
        else:  # a single turn is an ordinary scan, whose fault keeps its own name
            findings = [
                replace(each, remedy=f"{each.remedy} The 2 sweeps, of half a turn each, differ. {of_sweeps.remedy}")
                if each.cause in SIGNS_OF_A_CHANGE
                else each
                for each in findings
            ]
    yield from findings


def _findings(subscan: FileSubscan, diagnosis: Diagnosis) -> list[Finding]:
    fit = diagnosis.fit
    faults = [each for each in fit.explanations if _matters(each, diagnosis, subscan)]
    jitters = [each for each in faults if each.suspect.cause == "jitter"]
    is_patched = fit.exceeds(LARGE) or (diagnosis.as_stated.exceeds(LARGE) and fit.exceeds(PATCHED))
    if is_patched and not any(each.share > 0.5 for each in jitters) and _is_shuffled(subscan):
        return [advice.on_the_order()]
    if fit.exceeds(LARGE):  # still, so that its suspects may only stand in
        if of_neighbours := list(movement.check(subscan)):
            return of_neighbours
        if fit.misfit > diagnosis.as_stated.misfit / 2:
            faults = jitters
        whole = replace(fit.model, ignores_the_beam=False).energy(fit.scan.values)
        if not faults and fit.misfit > LARGE_OF_THE_WHOLE * whole:
            return list(axis_roll.check(subscan, fit)) or [advice.on_the_unexplained(fit)]
    if abs(fit.values.get("span", 0)) > GROSS_SPAN:  # the rest is better judged once the angles are right
        faults = [each for each in faults if each.suspect == SPAN] or faults

    leans = [
        each for each in faults if each.suspect.cause == "axis-lean" and advice.is_a_slight_lean(subscan.scan, fit)
    ]
    findings = advice.on_faults(subscan, diagnosis, [each for each in faults if each not in leans])
    if leans:
        return [*findings, *axis_roll.check(subscan, fit, share=leans[0].share)]
    if diagnosis.as_stated.exceeds(GROSS) and any(finding.ends_the_checks for finding in findings):
        return findings
    # Slight faults may have stood in for a roll that only the frames show.
    return list(axis_roll.check(subscan, fit)) or findings


def _matters(fault: Explanation, diagnosis: Diagnosis, subscan: FileSubscan) -> bool:
    fit = diagnosis.fit
    suspect = fault.suspect
    if fault.seen < SMALLEST_SEEN * (BY_VIEW if suspect.field else 1):
        return False
    if suspect.cause in advice.OF_THE_VALUES:
        # With a negative part, the two only take up what the solve has not yet fitted.
        is_possible = min(fit.values.get("hardening", 0), fit.values.get("scatter", 0)) >= 0
        is_the_most = fault.seen >= max(each.seen for each in fit.explanations) / 2  # else it is what another has left
        return (
            is_possible
            and is_the_most
            and fit.values["stretch"] > LEAST_STRETCH
            and not subscan.scan.correction(Hardening)
        )
    stated = diagnosis.as_stated
    is_faint = fault.share < LEAST_SHARE_BY_VIEW or not stated.exceeds(Limit(0, 2))
    if suspect.field and (is_faint or subscan.scan.correction(Alignment)):
        return False
    # More must show where the solve ends far from its goal, as a wide object's does, or amid much noise.
    is_shown = fault.shown > LEAST_SHOWN * (1 if fit.model.is_in_view and stated.exceeds(Limit(0, 1.5)) else 1.5)
    # A suspect may have grown only to make up for an axis that has wandered.
    has_wandered = suspect != AXIS or fit.over_the_noise > BETTER_GUESS * stated.over_the_noise
    if suspect != SPAN and has_wandered and fault.seen > RUNAWAY * stated.as_a_shift and not stated.exceeds(DOUBTFUL):
        return False
    is_harmful = fault.share * fault.pixels > LEAST_HARM * subscan.scan.binning[1]
    return is_harmful and (is_shown or (diagnosis.is_certain and fault.share > 0.8))


def _shortest_sweeps(subscan: FileSubscan) -> list[range]:
    geometry = subscan.scan.geometry
    if geometry.circular:
        geometry = geometry.circular.replace(center=rough_axis(subscan))
    return shortest_sweeps(geometry)


def _first_fits_better(subscan: FileSubscan, sweeps: list[range]) -> bool:
    """Whether one sweep over the angles fits far better than all do. Those that agree are only more views."""
    if len(sweeps) < 2:
        return False
    scan = subscan.scan
    first = SmallScan.of_bands(scan, subscan.of_views(np.flatnonzero(subscan.views < sweeps[0].stop)))
    of_all = about_its_axis(SmallScan.of_bands(scan, subscan))
    if not first.can_tell or not of_all.exceeds(GROSS):
        return False
    return about_its_axis(first).unexplained < BETTER_ALONE * of_all.unexplained


def _is_shuffled(subscan: FileSubscan) -> bool:
    """Whether views are far less like their neighbours in angle than like some others. A shift does not count."""
    if subscan.geometry.angles_deg is None:
        return False
    order, _ = around_the_circle(subscan.geometry.angles_deg)
    shapes = abs(np.fft.rfft(in_bins(subscan.coarse, 32), 64))[..., 2:].reshape(len(order), -1)
    some = np.arange(0, len(shapes), -(-len(shapes) // MOST_COMPARED))
    distances = np.sum(shapes**2, axis=1) - 2 * shapes[some] @ shapes.T + np.sum(shapes[some] ** 2, axis=1)[:, None]
    in_the_best_order = np.partition(distances, 2, axis=1)[:, 2].mean()
    # One or two jumps are the object's, as when it slips.
    by_angle, as_stored = (
        np.sort(np.sum(np.diff(each, axis=0) ** 2, axis=1))[:-2].mean() for each in (shapes[order], shapes)
    )
    return bool(by_angle > min(SHUFFLED * in_the_best_order, SMOOTHER_AS_STORED * as_stored))
