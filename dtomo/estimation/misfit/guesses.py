"""Where the derivatives are to be taken. They reach a pixel or two, so the axis and gross faults are guessed first.

The constants were tuned on the drawn scans of `benchmarks/faults.py`, with the seeds under 400.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.estimation.center.parallel import find_axis
from dtomo.estimation.misfit.fitting import Fit, Limit, explained, fitted, tried
from dtomo.estimation.misfit.small_scan import SmallScan
from dtomo.estimation.misfit.suspects import AXIS, SPAN, Suspect, suspects_in
from dtomo.geometry.adjusting import Adjustment, angles_of
from dtomo.scans.scan import Scan

# From these on, guesses are tried. Lower limits only cost clean scans time.
SLIGHT = Limit(0.0002, 1.4)
DOUBTFUL = Limit(0.001, 1.5)
GROSS = Limit(0.008, 5.0)  # clean scans of fine grains on 48 columns come near it
RUINED = Limit(0.035, 5.0)  # as half a turn is that was given as a whole one

# Of the misfit so far. With larger ones, a geometry that measures less twice wins by that alone.
BETTER_GUESS = 0.4
BETTER_LONGER_ARC = 0.7
AS_WELL = 1.2
PROMISING = 1.5  # for a rough guess to be fitted

SURE_AXIS = 0.5  # a confidence
NEAR = 0.3  # pixels of the copy: a step of the axis that needs no other
STEPS_WITHOUT_A_GUESS = 10  # of the axis, each of a pixel at most, where no views mirror each other
LOPSIDED = 15  # times the misfit. Half a turn that is taken for a whole one leaves over a tenth of that part.
LONG_ARCS = (200, 220, 240, 270, 300, 330, 400, 450, 540)  # degrees. A fit gets from one to the next.
SHORT_ARCS = (60, 90, 120, 150)
SHORTEST_ARC, LONGEST_ARC = 20, 3600


def best_of(fits: Iterable[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.expected_misfit)


def best_as_stated(small: SmallScan, scan: Scan) -> Fit:
    """The fit of a scan's copy about its best axis, and in the better direction if that is not known."""
    directions = [small] if scan.direction_is_known else [small, small.reversed()]
    return best_of(about_its_axis(each) for each in directions)


def about_its_axis(scan: SmallScan, by: Adjustment | None = None, *, axis_is_known: bool = False) -> Fit:
    """The fit of the scan as it is stated, or with these changes."""
    if axis_is_known:
        return tried(scan, by or {}, moves_the_axis=False)
    values = with_a_rough_axis(scan, by or {})
    for _ in range(3 if scan.stated.circular else STEPS_WITHOUT_A_GUESS):
        fit = tried(scan, values, moves_the_axis=True)
        if abs(fit.values["center"] - values.get("center", 0)) < NEAR * scan.file_pixels:
            break
        values = fit.values
    return fit


def with_a_rough_axis(scan: SmallScan, by: Adjustment) -> dict[str, float]:
    """The values with the axis about which the views mirror each other, as if their rays were parallel.

    If that is in doubt, the stated axis is tried too.
    """
    geometry = scan.geometry({"span": by.get("span", 0)}).circular
    axis = find_axis(scan.values.swapaxes(1, 2), geometry.angles_deg) if geometry else None
    if geometry is None or axis is None:
        return dict(by)
    off = axis.column - float(np.mean(geometry.center))
    candidates = [{**by, "center": off * scan.file_pixels}, {**by, "center": 0.0}]
    if abs(off) < 1.5 or axis.confidence > SURE_AXIS:
        return candidates[0]
    return min(candidates, key=lambda values: tried(scan.thinned(), values, moves_the_axis=True).over_the_noise)


def as_a_full_turn(as_stated: Fit, *, tries_both_ways: bool) -> Fit | None:
    """The fit of a full turn, if the scan was given as less, and that fits as well.

    It measures each ray twice, and so passes a far harder test. Only views that are their own mirror images pass it
    by chance, as those of a square pillar on the axis do.
    """
    scan = as_stated.scan
    angles = scan.stated.angles_deg
    if angles is None or not 90 < np.ptp(angles) < 300:
        return None
    thin = scan.thinned()
    full_turn = with_a_rough_axis(thin, {"span": 360 * (1 - 1 / len(angles)) - float(np.ptp(angles))})
    rough = best_of(
        tried(each, full_turn, moves_the_axis=True) for each in [thin, thin.reversed()][: 1 + tries_both_ways]
    )
    if rough.unexplained > RUINED.unexplained / 2:
        return None
    guess = _on_the_whole(scan, rough)
    fits_as_well = guess.over_the_noise < AS_WELL * max(1.0, as_stated.over_the_noise)
    return guess if fits_as_well and _lopsided_energy(guess) > LOPSIDED * guess.misfit else None


def _lopsided_energy(fit: Fit) -> float:
    """That of the part of the views that changes its sign when they are mirrored about the axis."""
    from scipy.ndimage import map_coordinates

    values = fit.scan.values
    axis = fit.model.axis_column
    view, column, row = np.indices(values.shape)
    mirrored = map_coordinates(values, [view, 2 * axis - column, row], order=1, cval=np.nan)
    return fit.model.energy(np.nan_to_num(values - mirrored) / 2)


def best_start(as_stated: Fit, unknown: Sequence[Suspect], *, tries_both_ways: bool) -> Fit:
    """The values at which the derivatives are to be taken. They are sought on still smaller copies."""
    scan = as_stated.scan
    coarse = scan.coarser(is_in_view=as_stated.model.is_in_view)
    best = as_stated
    if best.exceeds(GROSS):
        near = replace(as_stated, scan=coarse)
        near = explained(near, unknown)
        if near.explanations:
            near = explained(near, unknown)
            best = best_of([best, _on_the_whole(scan, near)])
            # What is no change of the geometry, such as jitter, has explained its part too.
            left = near.misfit / tried(coarse, best.adjustment, moves_the_axis=False).misfit
            best = replace(best, misfit=best.misfit * min(1.0, left))
    for guesses in _guesses(scan, coarse):
        has_a_doubtful_span = abs(best.values.get("span", 0)) > SHORTEST_ARC and best.exceeds(DOUBTFUL)
        if guesses.values and (best.exceeds(guesses.tried_from) or has_a_doubtful_span):
            guess = _best_guess(best, guesses, tries_both_ways=tries_both_ways and guesses.copy is not coarse)
            if guess and guess.over_the_noise < guesses.wins_from * best.over_the_noise:
                best = guess
    return _with_a_raised_detector(best)


def _with_a_raised_detector(fit: Fit) -> Fit:
    """To a cone, a detector that is raised is nearly an axis that is tipped. It is likelier, if it fits as well."""
    cone = fit.scan.stated.circular
    if cone is None or not cone.is_cone or not fit.values.get("tip"):
        return fit
    rows = np.tan(np.radians(fit.values["tip"])) * cone.source_to_detector / cone.pixel_size
    raised = fit.adjustment | {"tip": 0.0, "center-row": fit.values.get("center-row", 0) + rows}
    other = _on_the_whole(fit.scan, replace(fit, values=raised))
    return other if other.misfit < AS_WELL * fit.misfit else fit


class _Guesses(NamedTuple):
    copy: SmallScan  # on which they are tried
    values: list[tuple[Suspect, Adjustment]]
    are_exact: bool = False  # and else the best one is fitted
    tried_from: Limit = GROSS
    wins_from: float = BETTER_GUESS


def _guesses(scan: SmallScan, coarse: SmallScan) -> Iterator[_Guesses]:
    """In the order of their likelihood.

    Half a turn measures no ray twice, and so fits most faults of a whole one. In less, nearly any span fits an object
    that is stretched to suit. So a shorter arc is the last resort, and a longer one needs less to win.
    """
    angles = angles_of(scan.stated)
    arc = float(np.ptp(angles))
    thin = scan.thinned()

    def spans(*arcs: float) -> list[tuple[Suspect, Adjustment]]:
        return [(SPAN, {"span": other - arc}) for other in arcs if arc and SHORTEST_ARC < other < LONGEST_ARC]

    step = 1 - 1 / len(angles)  # that the end is left out
    turns = [turn * step for turn in (180, 360, 720)]
    yield _Guesses(thin, spans(np.degrees(arc), np.radians(arc)), are_exact=True)
    longer_turns, longer_arcs = ([each for each in arcs if each > 1.05 * arc] for arcs in (turns, LONG_ARCS))
    yield _Guesses(thin, spans(*longer_turns), True, SLIGHT, BETTER_LONGER_ARC)
    yield _Guesses(thin, spans(*longer_arcs), False, DOUBTFUL, BETTER_LONGER_ARC)
    yield _Guesses(thin, [(AXIS, {}), *spans(*(each for each in (*LONG_ARCS, *turns[1:]) if each <= 1.05 * arc))])
    yield _Guesses(coarse, [(suspect, guess) for suspect in suspects_in(scan) for guess in suspect.guesses])
    tried_from = RUINED if arc > 200 else GROSS
    yield _Guesses(thin, spans(turns[0]), True, tried_from)
    yield _Guesses(thin, spans(*SHORT_ARCS), False, tried_from, BETTER_GUESS / 2)


def _best_guess(so_far: Fit, guesses: _Guesses, *, tries_both_ways: bool) -> Fit | None:
    scan = so_far.scan
    copies = [guesses.copy, guesses.copy.reversed()][: 1 + tries_both_ways]
    fits = []
    for (suspect, guess), copy in product(guesses.values, copies):
        with suppress(DtomoError):  # the guess makes no geometry of this one
            fits.append((tried(copy, with_a_rough_axis(scan, guess), moves_the_axis=True), suspect))
    if not fits:
        return None
    fit, suspect = min(fits, key=lambda each: each[0].over_the_noise)
    to_beat = tried(guesses.copy.the_way_of(scan), so_far.adjustment, moves_the_axis=False).over_the_noise
    if fit.over_the_noise > to_beat * (1 if guesses.are_exact else PROMISING):
        return None
    for _ in range(2):
        fit = best_of([fit, fitted(fit, [AXIS] if guesses.are_exact else [AXIS, suspect])])
    return _on_the_whole(scan, fit) if fit.over_the_noise < PROMISING * guesses.wins_from * to_beat else None


def _on_the_whole(scan: SmallScan, of_a_copy: Fit) -> Fit:
    try:
        return tried(scan.the_way_of(of_a_copy.scan), of_a_copy.adjustment, moves_the_axis=True)
    except DtomoError:
        return replace(of_a_copy, scan=scan, misfit=np.inf)
