"""A beam that hardens, so that the object looks denser at its rim than inside."""

from collections.abc import Iterator

import numpy as np

from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.scans.checks.finding import Finding
from dtomo.scans.checks.rough_axis import rough_axis
from dtomo.scans.checks.scan_sample import Sample
from dtomo.scans.hardening_search import Hardening, find_hardening

LEAST_STRETCH = 0.1  # of the longest path
LEAST_VARIATION = 0.001  # of the views' masses. Less may come from the pixels' size alone.
LEAST_EXPLAINED = 0.8
ERRORS = 5  # standard ones


def hardening_in(sample: Sample) -> Hardening | None:
    """None if the views cannot be weighed."""
    geometry = sample.geometry
    if not isinstance(geometry, CircularGeometry):
        return None
    if not isinstance(geometry, ConeBeam):
        return find_hardening(sample.coarse, geometry, axis=0.0)  # which matters only to a fan
    central = sample.coarse[:, [np.argmin(abs(sample.rows - geometry.center_row))]]
    return find_hardening(central, geometry, (rough_axis(sample) + 0.5) / sample.coarseness - 0.5)


def check(sample: Sample) -> Iterator[Finding]:
    if sample.scan.beam_hardening is not None:
        return
    hardening = hardening_in(sample)
    if hardening is None or hardening.variation < LEAST_VARIATION or hardening.explained < LEAST_EXPLAINED:
        return
    if hardening.stretch < max(LEAST_STRETCH, ERRORS * hardening.error):
        return
    yield Finding(
        cause="beam-hardening",
        text=(
            f"The longest paths absorb about {1 - 1 / (1 + hardening.stretch):.0%} less than the other views say. "
            "That is beam hardening, or scatter, and it shows as cupping."
        ),
        remedy="Give --beam-hardening auto.",
    )
