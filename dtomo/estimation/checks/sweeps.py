"""Angles that are swept more than once, as in a time series, while the object changes."""

from collections.abc import Iterator

import numpy as np

from dtomo.estimation.checks.finding import Finding
from dtomo.estimation.file_subscan import FileSubscan
from dtomo.estimation.statistics import height_of, in_bins, noise_of, rms
from dtomo.scans.angles import sweeps_of

COLUMNS = 96
UNLIKE = 1.5  # times what noise and the step in angle explain
LEAST_CHANGE = 0.01  # of the object's height


def check(subscan: FileSubscan) -> Iterator[Finding]:
    """Finds sweeps that disagree. Those that agree are only more of the same views."""
    all_angles = subscan.scan.geometry.angles_deg
    angles = subscan.geometry.angles_deg
    if all_angles is None or angles is None:
        return
    sweeps = sweeps_of(all_angles)
    if len(sweeps) < 2:
        return
    values = in_bins(subscan.coarse, COLUMNS)
    places = [np.flatnonzero((sweep.start <= subscan.views) & (subscan.views < sweep.stop)) for sweep in sweeps]
    first, *later = places
    if not any(_differ(values, angles, first, other) for other in later):
        return
    yield Finding(
        cause="repeated-sweeps",
        text=(
            f"The angles repeat in {len(sweeps)} sweeps, and the views differ between them, "
            "so the object changed and the volume mixes its states."
        ),
        remedy=f"Take one sweep, as with {' or '.join(subscan.scan.flag_for(sweep) for sweep in sweeps[:2])}.",
        views=range(sweeps[1].start, sweeps[-1].stop),
        ends_the_checks=True,
    )


def _differ(values: np.ndarray, angles: np.ndarray, first: np.ndarray, other: np.ndarray) -> bool:
    if len(first) < 3 or len(other) < 3:
        return False
    step = np.median(abs(np.diff(angles[first])))
    gaps_deg = abs((angles[other, None] - angles[first] + 180) % 360 - 180)
    is_near = gaps_deg.min(axis=1) <= step
    if not is_near.any() or not step:
        return False
    nearest = first[gaps_deg.argmin(axis=1)]
    change = rms(values[other[is_near]] - values[nearest[is_near]])

    noise = np.sqrt(2) * noise_of(values[first])
    neighbours = rms(np.diff(values[first], axis=0))
    turning = neighbours * np.sqrt(gaps_deg.min(axis=1)[is_near].mean() / step)
    # Where a stage shakes, neighbours differ by more than turning does, and so do repeats.
    shaking = _roughness(values[first])
    explained = max(np.hypot(noise, turning), shaking)
    return bool(change > UNLIKE * explained and change > LEAST_CHANGE * height_of(values))


def _roughness(values: np.ndarray) -> float:
    """What is left of the difference between neighbours when their steps go to zero, in broad strips."""
    strips = in_bins(values, 12)
    one_step = rms(strips[1:] - strips[:-1]) ** 2
    two_steps = rms(strips[2:] - strips[:-2]) ** 2
    if two_steps > 1.5 * one_step:
        return 0.0
    return rms(np.diff(values, axis=0))
