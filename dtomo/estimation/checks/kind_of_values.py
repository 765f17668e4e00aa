"""Counts or transmission that were taken for line integrals. In those, air is zero and the object rises above it."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import in_bins, thinned
from dtomo.scans.signal import LARGEST_LINE_INTEGRAL

STRIPS = 32
NEAR_THE_TOP = 0.15  # of the range of the values
CLEARLY_POSITIVE = 0.5  # the sides, as a share of the highest value


def check(subscan: FileSubscan) -> Iterator[Finding]:
    """Warns of values that look like counts. It mends nothing, since their owner may mean them so."""
    if subscan.scan.signal != "line-integrals" or subscan.values.shape[2] < 8:
        return
    views = in_bins(thinned(subscan.values), STRIPS)
    profile = views.mean(axis=(0, 1))
    low, high = np.percentile(views, [1, 99])
    side = max(profile[0], profile[-1])
    height = profile.max() - profile.min()
    if low < -0.05 * abs(high) or side < CLEARLY_POSITIVE * high or not height:
        return

    # An object that is wider than the view is thickest inside it, or at one side only.
    middle = profile[len(profile) // 4 : -(len(profile) // 4)].mean()
    dips = side > profile.max() - NEAR_THE_TOP * height and side - middle > 0.25 * height
    both_sides_are_high = min(profile[0], profile[-1]) > middle
    is_large = side > LARGEST_LINE_INTEGRAL
    other_side_is_air = min(profile[0], profile[-1]) < 0.1 * side and middle > 0.1 * side
    if not dips or height < 0.02 * side or other_side_is_air:
        return
    if not (both_sides_are_high or is_large or abs(side - 1) < 0.05):
        return
    kind = "counts"
    if abs(side - 1) < 0.3:
        kind = "transmission"
    yield Finding(
        cause="kind-of-values",
        text=(
            f"The values are taken as line integrals, but look like {kind}: they are {side:.4g} at the sides, "
            f"and fall to {low:.4g} in the object."
        ),
        remedy=f"If so, say --signal {kind}, or give --flats.",
        ends_the_checks=True,
    )
