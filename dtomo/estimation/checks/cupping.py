"""A beam that hardens, so that the object looks denser at its rim than inside."""

from collections.abc import Iterator

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.hardening import find_hardening
from dtomo.scans.corrections.hardening import Hardening

LEAST_STRETCH = 0.1  # of the longest path
LEAST_VARIATION = 0.001  # of the views' masses
BY_THE_PIXELS = 0.2  # over the columns: so much of it may come from their size alone
LEAST_EXPLAINED = 0.8
ERRORS = 5  # standard ones


def check(subscan: FileSubscan) -> Iterator[Finding]:
    if subscan.scan.correction(Hardening):
        return
    hardening = find_hardening(subscan)
    if hardening is None or hardening.variation < LEAST_VARIATION or hardening.explained < LEAST_EXPLAINED:
        return
    of_the_pixels = BY_THE_PIXELS / subscan.values.shape[2] / hardening.variation
    if hardening.stretch * (1 - of_the_pixels) < LEAST_STRETCH or hardening.stretch < ERRORS * hardening.error:
        return
    yield Finding(
        cause="beam-hardening",
        text=(
            f"The longest paths absorb about {1 - 1 / (1 + hardening.stretch):.0%} less than the other views say. "
            "That is beam hardening, or scatter, and it shows as cupping."
        ),
        remedy="Give --beam-hardening auto.",
    )
