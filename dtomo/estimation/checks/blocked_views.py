"""Views that hold no signal, or that something other than the object stands in. Their mass gives them away."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from dtomo.estimation.checks.finding import Finding, Mend
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.misfit.guesses import best_as_stated
from dtomo.estimation.misfit.model import Model
from dtomo.estimation.misfit.proof import PROVED, without_views
from dtomo.estimation.misfit.small_scan import SmallScan, spread_views
from dtomo.estimation.statistics import height_of, in_bins, noise_of, spread, thinned
from dtomo.geometry.coverage import around_the_circle
from dtomo.scans.corrections.blanks import named
from dtomo.scans.frames import consecutive_runs

FEWEST_VIEWS = 8
STRIPS = 16
NO_LIGHT = 0.002  # of the usual
NO_OBJECT = 0.1  # of the usual contrast
TOO_DIM = 1.6  # a line integral. A view with more than that fifth of the beam is evened out, and kept.
LEAST_EXCESS = 0.12  # of the object's height, in the mean of a view
FAR = 10  # times the spread of the views' masses
ABRUPTLY_FAR = 4


def check_for_blanks(subscan: FileSubscan) -> Iterator[Finding]:
    """Finds views without the object, as when the shutter stayed closed or a flat is among the projections."""
    if len(subscan.views) < FEWEST_VIEWS:
        return
    # Stripes are the same with and without the object, and noise averages out in the strips.
    contrast = np.ptp(in_bins(subscan.coarse, STRIPS), axis=2).max(axis=1)
    mass = subscan.coarse.mean(axis=(1, 2))
    usual_contrast = np.percentile(contrast, 75)
    is_blank = (contrast < NO_OBJECT * usual_contrast) & (abs(mass) < NO_OBJECT * abs(np.percentile(mass, 75)))
    if subscan.scan.signal != "line-integrals":
        light = np.nan_to_num(
            subscan.raw[..., :: subscan.coarseness] - subscan.dark[..., :: subscan.coarseness], posinf=0
        )
        light = light.mean(axis=(1, 2))
        is_blank |= light < NO_LIGHT * np.percentile(light, 75)
    if is_blank.any() and not is_blank.all():
        views = subscan.views[is_blank].tolist()
        yield _finding(subscan, is_blank, "blank-views", f"There is no signal in {named('view', views)}.")


def check(subscan: FileSubscan) -> Iterator[Finding]:
    """Finds views in which something blocks the beam, as the post of a load cell does."""
    if len(subscan.views) < FEWEST_VIEWS or subscan.values.shape[2] < STRIPS:
        return
    order = np.arange(len(subscan.views))
    if subscan.geometry.angles_deg is not None:
        order, _ = around_the_circle(subscan.geometry.angles_deg)
    strips = in_bins(subscan.coarse.mean(axis=1), STRIPS)[order]
    mass = strips.mean(axis=1)
    excess = mass - np.median(mass)
    scatter = max(spread(mass), noise_of(subscan.coarse) / np.sqrt(subscan.coarse[0].size))
    least = LEAST_EXCESS * height_of(subscan.coarse)
    is_raised = excess > max(ABRUPTLY_FAR * scatter, 0.1 * least)
    if not is_raised.any():
        return

    # A rig's shadow is deeper than any that the object casts.
    deepest = np.percentile(thinned(subscan.coarse[order[~is_raised]]).max(axis=(1, 2)), 90)
    is_blocked = np.zeros(len(order), bool)
    for run in consecutive_runs(np.flatnonzero(is_raised)):
        beside = [place for place in (run[0] - 1, run[-1] + 1) if 0 <= place < len(order)]
        worst = run[np.argmax(excess[run])]
        entries = abs(np.diff(excess[max(run[0] - 1, 0) : run[-1] + 2]))
        is_abrupt = entries.max() > 0.6 * excess[worst]
        if excess[worst] < least or not (is_abrupt or excess[worst] > FAR * scatter):
            continue
        added = strips[worst] - strips[beside].mean(axis=0)
        is_even = min(added[0], added[-1]) > 0.6 * added.mean()
        if is_even and is_abrupt:
            is_blocked[order[run]] = excess[run] > TOO_DIM
        elif np.percentile(subscan.coarse[order[worst]], 97) > deepest + 0.5 * TOO_DIM:
            is_blocked[order[run]] = _is_no_slab(excess, run)

    if is_blocked.any() and _misfit_without(subscan, is_blocked) < PROVED:
        views = subscan.views[is_blocked].tolist()
        text = f"Something blocks the beam in {named('view', views)}."
        yield _finding(subscan, is_blocked, "blocked-views", text)


def _misfit_without(subscan: FileSubscan, is_blocked: np.ndarray) -> float:
    """That of views that a trial has not seen, without the blocked ones against what it is with them."""
    if subscan.small is None or subscan.geometry.circular is None:
        return 0.0  # there is no trial to make
    good = SmallScan.of_bands(subscan.scan, subscan.of_views(np.flatnonzero(~is_blocked)))
    if not good.can_tell:
        return 0.0
    blocked = subscan.views[is_blocked]
    some = spread_views(subscan.scan.geometry, blocked, ceil(len(good.values) * is_blocked.mean()))
    views = np.union1d(good.selection.views, some)
    small = SmallScan.of_bands(subscan.scan, subscan, views)
    fit = best_as_stated(good, subscan.scan)
    geometry = replace(small, stated=fit.scan.stated).geometry(fit.adjustment)
    return without_views(Model(small, geometry, holds_the_object=fit.model.is_in_view), np.isin(views, blocked))


def has_strays(mass: np.ndarray, height: float, ranks: np.ndarray) -> bool:
    """Whether a few views stand out in `mass` from their neighbours in angle. A sample of the views may miss those."""
    from scipy.ndimage import median_filter

    in_order = mass[np.argsort(ranks)]
    excess = in_order - median_filter(in_order, 2 * (len(mass) // 40) + 5, mode="mirror")
    return bool(abs(excess).max() > max(FAR * spread(excess), LEAST_EXCESS * height))


def _is_no_slab(excess: np.ndarray, run: np.ndarray) -> bool:
    """Whether a shadow has a beginning, as a rig's has. A slab thickens smoothly as it turns edge-on."""
    reach = max(2, len(run))
    before = excess[max(0, run[0] - reach) : run[0]]
    after = excess[run[-1] + 1 : run[-1] + 1 + reach]
    return bool(np.median(np.concatenate([before, after])) < 0.06 * excess[run].max())


def _finding(subscan: FileSubscan, is_lost: np.ndarray, cause: str, text: str) -> Finding:
    views = subscan.views[is_lost].tolist()
    return Finding(
        cause=cause,
        text=text,
        remedy="Leave them out with --mend, or choose others with --views.",
        views=views,
        mend=Mend(
            "They are left out of the fit, and their neighbours in angle stand in.",
            lost_views=views,
            subscan=subscan.of_views(np.flatnonzero(~is_lost)),
        ),
        is_by_view=True,
    )
