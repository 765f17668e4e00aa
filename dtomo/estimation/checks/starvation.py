"""Too little beam gets through the object, or through metal in it, and there the logarithm is noise."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import thinned, white_noise_in

LEAST_SHARE = 0.005  # of the rays
GRAVE_SHARE = 0.02
THICK = 4.0  # a line integral that lets under 2% through
THICKEST = 40.0  # no floor for the transmission is lower

# Metal casts a narrow shadow, which is far deeper than that of what holds it.
FAINTEST_SHADOW = 0.1  # a line integral
DEEPEST_SHARE = 0.005  # of the rays through the object. Fewer may be spots.
DEEPER_BY = 2.5  # a line integral: a twelfth of the photons
DEEPER_TIMES = 3.0  # the longest chord of a disc is 1.15 times its median, and that of a square 1.6 times
OPAQUE = 7.0  # a line integral that lets a thousandth through. A wire on the axis draws no streaks before that.
WEIGH_BY_COUNTS = "--method tv --weights counts, which trusts those rays least"


def check(subscan: FileSubscan) -> Iterator[Finding]:
    yield from list(_metal(subscan)) or _starved(subscan)


def _metal(subscan: FileSubscan) -> Iterator[Finding]:
    """Line integrals that were handed over as such may have any scale, which tells nothing of the photons."""
    if subscan.scan.signal == "line-integrals":
        return
    for band in thinned(subscan.coarse).swapaxes(0, 1):
        through_the_object = band[band > FAINTEST_SHADOW]
        if DEEPEST_SHARE * len(through_the_object) < 1:
            continue
        usual, deepest = np.quantile(through_the_object, [0.5, 1 - DEEPEST_SHARE])
        limit = max(usual + DEEPER_BY, DEEPER_TIMES * usual)
        moves = np.mean(band > limit, axis=0).max() < 1
        if deepest > limit and (moves or deepest > OPAQUE):
            yield Finding(
                cause="metal",
                text=(
                    f"Metal, or something as dense, starves some rays of photons: {100 * np.exp(-deepest):.2g}% of "
                    f"the beam gets through there, and {np.exp(-usual):.0%} through the rest of the object. Expect "
                    "metal artefacts, which are streaks and dark bands that hide what lies near it."
                ),
                remedy=f"Reconstruct with {WEIGH_BY_COUNTS}.",
            )
            return


def _starved(subscan: FileSubscan) -> Iterator[Finding]:
    raw = np.where(subscan.is_dead, np.nan, thinned(subscan.raw))
    if not np.isfinite(raw).any():
        return
    if subscan.scan.signal == "line-integrals":
        is_starved = _at_a_floor(raw)
    else:
        is_starved = raw <= subscan.dark
    # Pixels that fail by themselves have bright neighbours.
    is_starved = is_starved[..., 1:-1] & (is_starved[..., :-2] | is_starved[..., 2:])
    if not is_starved.size:
        return
    share = float(is_starved.mean())
    if share < LEAST_SHARE:
        return
    yield Finding(
        cause="too-little-beam",
        text=(
            f"Too little beam gets through the object: {share:.1%} of the rays are starved of photons, and read no "
            "more than the dark. Expect streaks, and dense parts that read too low."
        ),
        remedy=f"Check the darks, or scan again with a higher energy or dose. Or else try {WEIGH_BY_COUNTS}.",
        ends_the_checks=share > GRAVE_SHARE,
    )


def _at_a_floor(line_integrals: np.ndarray) -> np.ndarray:
    """Which line integrals are infinite, or lie at a floor that somebody has put under the counts."""
    is_infinite = np.isposinf(line_integrals)
    finite = np.where(is_infinite, np.nan, line_integrals)
    top = np.nan_to_num(finite).max()
    if THICK < top < THICKEST and white_noise_in(np.where(finite > THICK / 2, finite, np.nan)) > 0.02 * THICK:
        return is_infinite | (finite == top)
    return is_infinite
