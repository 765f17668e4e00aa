"""The axis of a full turn, in which each view is the mirror image of the opposite one.

A stripe stands still, and a few stripes may mirror each other by chance. So what moves is matched by itself, which no
stripe can mislead. What stands still is matched too, since that is all that a round object on the axis shows.
"""

from typing import NamedTuple

import numpy as np

from dtomo.estimation.center.peaks import TINY, Axis, Peak, confidence_of, peak_of, roughness

BLUR = 1.0  # columns
ALIKE_COLUMNS = 3.5  # share their noise after that blur
CHANCE = 4  # standard deviations that a correlation of noise may reach
CONVINCING = 0.6  # a share of the moving part, which only the true axis explains
FAINTEST_AXIS = 0.2  # of the strongest shadow. The rays through the axis cannot miss the object in all views.
STRIPED_COLUMNS = 40  # hold as much variation as a match must stand out from
BIAS = 0.5  # the error of the axis, as a share of a misfit that is not noise


class _Match(NamedTuple):
    """Sums over the columns that overlap, for each trial axis. The trials are half a column apart."""

    mismatch: np.ndarray
    variation: np.ndarray

    def score(self, floor: float) -> np.ndarray:
        """The share of the variation that the mirror explains. Far below `floor`, there is nothing to explain."""
        return 1 - (self.mismatch + floor) / (self.variation + floor)


def axis_of_a_full_turn(sinograms: np.ndarray) -> Axis:
    """The axis of an even number of evenly spaced views."""
    views, rows, columns = sinograms.shape
    overlap = _over_overlap(np.ones(columns))
    profiles = sinograms.mean(axis=0, dtype=np.float64)
    first, second = np.split(_blurred(sinograms - profiles.astype(np.float32), BLUR), 2)
    moving = _match(first, second)

    stripes = roughness(profiles)
    blur = min(BLUR + 30 * stripes / (np.ptp(profiles) + TINY), max(BLUR, columns / 40))
    profiles = _blurred(profiles, blur)
    still = _Match(*(views / 2 * sums for sums in _match(profiles, profiles)))
    both = _Match(moving.mismatch + still.mismatch, moving.variation + still.variation)

    least = 1e-7 * both.variation.max() + TINY  # air against air is no match
    samples = overlap / ALIKE_COLUMNS
    moving_score = moving.score(least)
    beyond_chance = moving_score - CHANCE / np.sqrt(samples * rows * views / 2)
    shadow = _over_overlap(abs(profiles).mean(axis=0)) / overlap
    allowed = _overlaps_enough(columns) & (shadow >= FAINTEST_AXIS * shadow[_overlaps_enough(columns)].max())

    if beyond_chance[allowed].max() > CONVINCING:
        rough = peak_of(beyond_chance, allowed, 2)
    else:
        rough = peak_of(both.score(least + views * rows * STRIPED_COLUMNS * stripes**2 / blur), allowed, 2)
    trial = round(2 * rough.column)
    nearby = allowed & (abs(np.arange(len(overlap)) - trial) <= 4 * blur)

    # Each part gives its own axis, and counts by its precision.
    peaks = [peak_of(still.score(least), nearby, 2)]
    errors = [peaks[0].misfit / np.sqrt(max(1.0, samples[trial] / blur / 4))]
    if beyond_chance[trial] > 0:
        peaks.append(peak_of(moving_score, nearby, 2))
        noise_on_noise = np.sqrt(max(peaks[1].height, 1e-6))
        errors.append(peaks[1].misfit / noise_on_noise / np.sqrt(samples[trial] * views / 8))
    weights = 1 / np.square(errors)
    column = float(np.average([peak.column for peak in peaks], weights=weights))

    # Noise averages out, but what neighbouring views share and opposite ones do not is a fault of the scan.
    overall = peak_of(both.score(least), nearby, 2)
    lasting = _lasting_mismatch(first, second, round(2 * column)) / (both.variation[trial] + least)
    error = np.sqrt(1 / weights.sum() + BIAS**2 * lasting / overall.sharpness)
    return Axis(column, confidence_of(overall.height, error, columns), "matching opposite views")


def mirror_of_two_views(first: np.ndarray, second: np.ndarray) -> Peak:
    """The axis about which two views mirror each other. They hold too little for a narrow overlap."""
    columns = first.shape[-1]
    match = _match(_blurred(first, BLUR), _blurred(second, BLUR))
    allowed = _over_overlap(np.ones(columns)) >= columns / 4
    return peak_of(match.score(1e-4 * match.variation.max() + TINY), allowed, 2)


def _blurred(values: np.ndarray, blur: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, blur, axis=-1, mode="nearest")


def _overlaps_enough(columns: int) -> np.ndarray:
    return _over_overlap(np.ones(columns)) >= max(6, columns // 50)


def _over_overlap(profile: np.ndarray) -> np.ndarray:
    """For each trial axis, the sum over the columns whose mirror image is on the detector."""
    columns = len(profile)
    doubled = np.arange(2 * columns - 1)
    running = np.concatenate([[0], np.cumsum(profile)])
    return running[np.minimum(doubled, columns - 1) + 1] - running[np.maximum(0, doubled - columns + 1)]


def _match(first: np.ndarray, second: np.ndarray) -> _Match:
    """The match about every axis c. Its mirror takes column j to 2c − j, so one convolution serves them all."""
    columns = first.shape[-1]
    first = first.reshape(-1, columns).astype(np.float64)
    second = second.reshape(-1, columns).astype(np.float64)
    spectrum = (np.fft.rfft(first, 2 * columns) * np.fft.rfft(second, 2 * columns)).sum(axis=0)
    products = np.fft.irfft(spectrum)[:-1]
    squares = _over_overlap((first**2 + second**2).sum(axis=0))
    count = 2 * len(first) * _over_overlap(np.ones(columns))
    return _Match(squares - 2 * products, squares - _over_overlap((first + second).sum(axis=0)) ** 2 / count)


def _lasting_mismatch(first: np.ndarray, second: np.ndarray, doubled_axis: int) -> float:
    """The energy of the part of the mismatch that goes on from view to view, and that no other axis would mend."""
    columns = first.shape[2]
    shared = slice(max(0, doubled_axis - columns + 1), min(doubled_axis, columns - 1) + 1)
    own = first[..., shared]
    mirrored = second[..., shared][..., ::-1]
    mismatch = own - mirrored
    slopes = np.gradient(own + mirrored, axis=2)
    mismatch -= slopes * np.float32(np.vdot(slopes, mismatch) / (float(np.vdot(slopes, slopes)) + TINY))
    return max(0.0, float(np.vdot(mismatch[2:], mismatch[:-2])))  # nearer views may be interpolated from one
