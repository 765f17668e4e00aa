"""Views that hold no signal, or that something other than the object stands in. Their mass gives them away."""

from collections.abc import Iterator

import numpy as np

from dtomo.geometry import CircularGeometry
from dtomo.scans.checks.finding import Finding, Mend
from dtomo.scans.checks.measures import around_the_circle, height_of, in_bins, noise_of, spread, thinned
from dtomo.scans.checks.scan_sample import Sample
from dtomo.scans.corrections.blanks import named

FEWEST_VIEWS = 8
STRIPS = 16
NO_LIGHT = 0.002  # of the usual
NO_OBJECT = 0.1  # of the usual contrast
TOO_DIM = 1.6  # a line integral. A view with more than that fifth of the beam is evened out, and kept.
LEAST_EXCESS = 0.12  # of the object's height, in the mean of a view
FAR = 10  # times the spread of the views' masses
ABRUPTLY_FAR = 4


def check_for_blanks(sample: Sample) -> Iterator[Finding]:
    """As when the shutter stayed closed, or a flat is among the projections."""
    if len(sample.views) < FEWEST_VIEWS:
        return
    # Stripes are the same with and without the object, and noise averages out in the strips.
    contrast = np.ptp(in_bins(sample.coarse, STRIPS), axis=2).max(axis=1)
    mass = sample.coarse.mean(axis=(1, 2))
    usual_contrast = np.percentile(contrast, 75)
    is_blank = (contrast < NO_OBJECT * usual_contrast) & (abs(mass) < NO_OBJECT * abs(np.percentile(mass, 75)))
    if sample.scan.signal != "line-integrals":
        light = np.nan_to_num(sample.raw[..., :: sample.coarseness] - sample.dark[..., :: sample.coarseness], posinf=0)
        light = light.mean(axis=(1, 2))
        is_blank |= light < NO_LIGHT * np.percentile(light, 75)
    if is_blank.any() and not is_blank.all():
        views = sample.views[is_blank].tolist()
        yield _finding(sample, is_blank, "blank-views", f"There is no signal in {named('view', views)}.")


def check(sample: Sample) -> Iterator[Finding]:
    """As by the post of a load cell."""
    if len(sample.views) < FEWEST_VIEWS or sample.values.shape[2] < STRIPS:
        return
    order = np.arange(len(sample.views))
    if isinstance(sample.geometry, CircularGeometry):
        order, _ = around_the_circle(sample.geometry.angles_deg)
    strips = in_bins(sample.coarse.mean(axis=1), STRIPS)[order]
    mass = strips.mean(axis=1)
    excess = mass - np.median(mass)
    scatter = max(spread(mass), noise_of(sample.coarse) / np.sqrt(sample.coarse[0].size))
    least = LEAST_EXCESS * height_of(sample.coarse)
    is_raised = excess > max(ABRUPTLY_FAR * scatter, 0.1 * least)
    if not is_raised.any():
        return

    # A rig's shadow is deeper than any that the object casts.
    deepest = np.percentile(thinned(sample.coarse[order[~is_raised]]).max(axis=(1, 2)), 90)
    is_blocked = np.zeros(len(order), bool)
    raised = np.flatnonzero(is_raised)
    for run in np.split(raised, np.flatnonzero(np.diff(raised) > 1) + 1):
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
        elif np.percentile(sample.coarse[order[worst]], 97) > deepest + 0.5 * TOO_DIM:
            is_blocked[order[run]] = _is_no_slab(excess, run)

    if is_blocked.any():
        views = sample.views[is_blocked].tolist()
        text = f"Something blocks the beam in {named('view', views)}."
        yield _finding(sample, is_blocked, "blocked-views", text)


def has_strays(mass: np.ndarray, height: float, ranks: np.ndarray) -> bool:
    """Whether a few views stand out in `mass` from their neighbours in angle. A sample of the views may miss those."""
    from scipy.ndimage import median_filter

    in_order = mass[np.argsort(ranks)]
    excess = in_order - median_filter(in_order, 2 * (len(mass) // 40) + 5, mode="mirror")
    return bool(abs(excess).max() > max(FAR * spread(excess), LEAST_EXCESS * height))


def _is_no_slab(excess: np.ndarray, run: np.ndarray) -> bool:
    """A slab thickens smoothly as it turns edge-on, and has begun to long before. A rig's shadow has a beginning."""
    reach = max(2, len(run))
    before = excess[max(0, run[0] - reach) : run[0]]
    after = excess[run[-1] + 1 : run[-1] + 1 + reach]
    return bool(np.median(np.concatenate([before, after])) < 0.06 * excess[run].max())


def _finding(sample: Sample, is_lost: np.ndarray, cause: str, text: str) -> Finding:
    views = sample.views[is_lost].tolist()
    return Finding(
        cause=cause,
        text=text,
        remedy="Leave them out with --mend, or choose others with --views.",
        views=views,
        mend=Mend(
            "They are left out of the fit, and their neighbours in angle stand in.",
            {"blocked_views": (*sample.scan.blocked_views, *views)},
            sample.without_views(is_lost),
        ),
        is_by_view=True,
    )
