"""The search for what is wrong with a scan: where to start, which suspects explain the misfit, and whether they do.

The constants were tuned on the drawn scans of `benchmarks/faults.py`, with the seeds under 400.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from dtomo.estimation.misfit.fitting import LEAST_SHARE, Fit, Limit, beyond_the_noise, explained
from dtomo.estimation.misfit.guesses import (
    BETTER_GUESS,
    DOUBTFUL,
    GROSS,
    about_its_axis,
    as_a_full_turn,
    best_of,
    best_start,
    with_a_rough_axis,
)
from dtomo.estimation.misfit.small_scan import FEWEST_VIEWS, SmallScan
from dtomo.estimation.misfit.suspects import AXIS, SPAN

CERTAIN = Limit(0.014, 5.0)  # which no clean scan has reached
SMALLEST_SEEN = 0.008  # pixels of the copy. A misfit that a smaller shift would cause may be the grid's own error.
FAR = 3  # pixels of the copy, between the axis that is given and the one that the views mirror each other about
STRAY = 3.5  # times its neighbours' misfit. Where a fault shows at the ends of half a turn, it falls off more slowly.
MOST_WORK = 1_250_000  # voxels times steps of a trial, with which a check takes about 5 s


@dataclass(frozen=True)
class Diagnosis:
    as_stated: Fit  # about the best axis and in the better direction, if those are not known
    fit: Fit  # with the suspects that explain its misfit
    is_reversed: bool  # the direction of `fit`, against the scan's
    strays: dict[int, float]  # views that both fits leave out, with their misfits over what turns in a view
    is_on_its_side: bool = False  # the axis runs along the rows, and nothing else was looked for

    @property
    def is_certain(self) -> bool:
        """Whether so much misfit has gone that even a suspect that hardly shows is no error of the model's."""
        before = self.as_stated
        return before.exceeds(CERTAIN) and self.fit.over_the_noise < BETTER_GUESS * before.over_the_noise


def diagnosed(scan: SmallScan, *, axis_is_known: bool, direction_is_known: bool, is_a_check: bool = True) -> Diagnosis:
    """What explains a scan's misfit.

    A check must be quick, and doubts a known direction if the other fits far better. A refinement takes slighter
    suspects, since a small false change costs less than a false warning does.
    """
    least_share = LEAST_SHARE if is_a_check else LEAST_SHARE / 2
    unknown = [] if axis_is_known else [AXIS]
    as_stated = about_its_axis(scan, axis_is_known=axis_is_known)
    if is_a_check and prod(as_stated.model.grid.shape) * as_stated.model.steps > MOST_WORK:
        scan = scan.coarser(is_in_view=as_stated.model.is_in_view)
        as_stated = about_its_axis(scan, axis_is_known=axis_is_known)
    strays = _strays_in(as_stated)
    if strays:
        scan = scan.of_views(np.flatnonzero(~np.isin(scan.selection.views, list(strays))))
        as_stated = about_its_axis(scan, axis_is_known=axis_is_known)
    if as_stated.exceeds(GROSS) and _fits_on_its_side(as_stated):
        return Diagnosis(as_stated, as_stated, False, strays, is_on_its_side=True)

    start = _with_its_axis_and_direction(as_stated, axis_is_known, direction_is_known, doubts_the_direction=is_a_check)
    if not direction_is_known and ("center" in start.values) != axis_is_known:  # so that no stated thing has changed
        as_stated = start
    full_turn = as_a_full_turn(start, tries_both_ways=not direction_is_known)
    guess = full_turn or best_start(start, unknown, tries_both_ways=not direction_is_known)
    if is_a_check and guess is as_stated and as_stated.as_a_shift < SMALLEST_SEEN:  # no suspect could be named
        return Diagnosis(as_stated, as_stated, as_stated.scan.is_reversed, strays)
    fit = explained(guess, unknown, least_share)
    if "span" in guess.values and any(each.suspect == SPAN and not each.is_shown for each in fit.explanations):
        fit = replace(fit, values=fit.values | {"span": guess.values["span"]})  # the fit would only have wandered
    gain = (as_stated.expected_misfit - fit.expected_misfit) * as_stated.freedom**2
    is_proved = full_turn or gain > least_share / 2 * beyond_the_noise(as_stated.misfit, as_stated.noise)
    if not fit.explanations or not is_proved:
        fit = start
    return Diagnosis(as_stated, fit, fit.scan.is_reversed, strays)


def _fits_on_its_side(as_stated: Fit) -> bool:
    on_its_side = as_stated.scan.on_its_side()
    if on_its_side is None:
        return False
    turned = about_its_axis(on_its_side)
    if turned.exceeds(GROSS) or turned.over_the_noise > BETTER_GUESS**2 * as_stated.over_the_noise:
        return False
    # An object that rises throughout half a turn looks much like one that turns about a level axis.
    coarse = replace(as_stated, scan=as_stated.scan.coarser(is_in_view=as_stated.model.is_in_view))
    return turned.unexplained < explained(explained(coarse, [AXIS]), [AXIS]).unexplained


def _with_its_axis_and_direction(
    as_stated: Fit, axis_is_known: bool, direction_is_known: bool, *, doubts_the_direction: bool
) -> Fit:
    """What is not known is whatever fits best. What is known gives way only to what fits far better."""
    scan = as_stated.scan
    best = as_stated
    if axis_is_known:
        # About an axis near the wrong side no ray is measured twice, and anything fits.
        lies_far_off = abs(with_a_rough_axis(scan, {}).get("center", 0)) > FAR * scan.file_pixels
        if lies_far_off or best.exceeds(GROSS):
            best = _far_better(about_its_axis(scan), than=best)
    if scan.stated.is_cone and not direction_is_known and not scan.is_reversed:  # or else that is the scanner's sense
        return best_of([best, about_its_axis(scan.reversed(), axis_is_known="center" not in best.values)])
    if scan.stated.is_cone and (not direction_is_known or (doubts_the_direction and best.exceeds(DOUBTFUL))):
        return _far_better(about_its_axis(scan.reversed()), than=best)
    return best


def _far_better(fit: Fit, *, than: Fit) -> Fit:
    return fit if fit.over_the_noise < BETTER_GUESS * than.over_the_noise else than


def _strays_in(fit: Fit) -> dict[int, float]:
    """The few views that fit far worse than their neighbours. In the copy they would outweigh any other fault."""
    if fit.by_view is None or not fit.exceeds(DOUBTFUL) or len(fit.by_view) < 2 * FEWEST_VIEWS:
        return {}
    order = np.argsort(fit.model.geometry.view_ranks)
    misfits = fit.by_view[order]
    neighbours = np.maximum(np.roll(misfits, 1), np.roll(misfits, -1))
    is_stray = (misfits > STRAY * neighbours) & (misfits > STRAY**2 * np.median(misfits))
    if misfits[is_stray].sum() < 0.4 * fit.misfit:
        return {}
    shares = misfits[is_stray] / (fit.model.energy(fit.scan.values) / len(misfits))
    return dict(zip(fit.scan.selection.views[order[is_stray]].tolist(), shares.tolist(), strict=True))
