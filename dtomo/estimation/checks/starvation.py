"""Too little beam gets through the object: behind it the detector reads the dark, and the logarithm is noise."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import thinned, white_noise_in

LEAST_SHARE = 0.005  # of the rays
GRAVE_SHARE = 0.02
THICK = 4.0  # a line integral that lets under 2% through
THICKEST = 40.0  # no floor for the transmission is lower


def check(subscan: FileSubscan) -> Iterator[Finding]:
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
        remedy="Check the darks, try --weights counts, or scan again with a higher energy or dose.",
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
