"""The axis of half a turn. Joined to its mirror image, it must be as smooth at the seams as elsewhere."""

from dataclasses import replace

import numpy as np

from dtomo.estimation.center.mirror import mirror_of_two_views
from dtomo.estimation.center.peaks import TINY, Axis, Peak, confidence_of, peak_of
from dtomo.kernels import team

UPSAMPLING = 16
NEARBY = 4.0  # columns that one round of refinement may move
MOST_ROUNDS = 8
SETTLED = 0.01  # columns
SMOOTH_SEAM = 0.85  # a score above which the seam is trusted over the end views
ENDS_THAT_MEET = 0.6  # a confidence
CLEAR_DIFFERENCE = 0.9  # a score

# The error of the axis as a share of the misfit, as seen on simulated scans. The seam averages over more views.
SEAM_ERROR = 0.05
ENDS_ERROR = 0.35


def axis_of_half_a_turn(half_turn: np.ndarray) -> Axis:
    """The axis of evenly spaced views."""
    columns = half_turn.shape[2]
    slopes = _slopes(half_turn)

    def doubt(peak: Peak) -> float:
        """How doubtful a peak is. A narrow overlap matches by chance more easily."""
        to_nearer_side = min(peak.column, columns - 1 - peak.column)
        return (1.001 - np.clip(peak.height, 0, 1)) / (1 + to_nearer_side) ** 2

    # Two first guesses, since the seam misleads if the object is wider than the view, and two views if they are noisy.
    guesses = [_smoothest_seam(slopes, (columns - 1) / 2, within=0.45 * columns).column]
    first, last = _ends(slopes)
    ends = mirror_of_two_views(first, -last)  # a mirror turns the slopes' signs
    if abs(guesses[0] - ends.column) >= NEARBY / 2:
        guesses.append(ends.column)
    peak = min((_refined_seam(slopes, guess) for guess in guesses), key=doubt)

    by_seam = confidence_of(peak.height, SEAM_ERROR * peak.misfit, columns)
    by_ends = confidence_of(ends.height, ENDS_ERROR * ends.misfit, columns)
    axis = Axis(peak.column, by_seam, "joining the half turn to its mirror")
    if peak.height < SMOOTH_SEAM and by_ends > max(by_seam, ENDS_THAT_MEET):
        axis = Axis(ends.column, by_ends, "matching the two ends of the half turn")

    # Broad stripes mislead both. They cancel in the difference of the ends, which is its own mirror image too.
    unstriped = mirror_of_two_views(first - last, first - last)
    if unstriped.height < CLEAR_DIFFERENCE:
        return axis
    error = max(0.0, abs(unstriped.column - axis.column) - ENDS_ERROR * unstriped.misfit)
    return replace(axis, confidence=min(axis.confidence, confidence_of(1.0, error, columns)))


def _ends(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of the half turn, each continued by half a step. They must mirror each other.

    That uses few views. But unlike the wedge it holds for what lies outside the view, and sweeps through it quickly.
    """
    views, _, columns = slopes.shape
    count = min(views // 2, max(2, round(2 * views / columns)))  # in which the view's rim turns by three columns
    line = np.vander(np.arange(count) + 0.5, 2)
    weights = np.linalg.pinv(line)[1]
    before_the_first = np.tensordot(weights, slopes[:count], 1)
    after_the_last = np.tensordot(weights, slopes[::-1][:count], 1)
    return before_the_first, after_the_last


def _slopes(sinograms: np.ndarray) -> np.ndarray:
    """Smoothed slopes along the columns. They ignore an offset of the flats, and an object that runs off the sides."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(sinograms, 1.5, axis=2, order=1, mode="nearest")


def _refined_seam(slopes: np.ndarray, guess: float) -> Peak:
    """The smoothest seam near a guess. The compared columns depend on that, so it is sought until it stays."""
    for _ in range(MOST_ROUNDS):
        peak = _smoothest_seam(slopes, guess, within=NEARBY)
        if abs(peak.column - guess) < SETTLED:
            break
        guess = peak.column
    return peak


def _smoothest_seam(slopes: np.ndarray, guess: float, within: float) -> Peak:
    """The axis that leaves the least outside the double wedge of a true sinogram's spectrum (Vo and others, 2014).

    The energy out there is a constant less a correlation of the half turn with its mirror, so one transform gives it
    for every axis. The columns that the mirror about `guess` does not share are faded out.
    """
    from scipy.fft import fft, rfft

    views, _, columns = slopes.shape
    turns = np.fft.ifftshift(np.arange(-views, views))[:, None]  # cycles in a full turn
    frequency = 2 * np.pi * np.fft.rfftfreq(2 * columns)  # radians a column

    reach = max(1.0, min(guess, columns - 1 - guess) + 0.5)
    depth_inside = reach - abs(np.arange(columns) - guess)
    window = np.sin(np.pi / 2 * np.clip(depth_inside / (0.1 * reach + 1), 0, 1), dtype=np.float32) ** 2

    lowest_outside = 2 + 1.15 * reach * frequency
    used = max(2, int(np.count_nonzero(lowest_outside < views)))  # at higher frequencies the wedge covers everything
    # A seam's share falls as 1 / turns, and weighting by that keeps out the noise of the other views.
    weight = (abs(turns) > lowest_outside[:used]) / np.maximum(turns**2, 1).astype(np.float32)
    half_a_turn_later = (1 - 2 * (turns % 2)).astype(np.float32)

    def product_and_energy(row: np.ndarray) -> tuple[np.ndarray, float]:
        along_columns = rfft(row.astype(np.float32) * window, 2 * columns)[:, :used]
        spectrum = fft(along_columns, 2 * views, axis=0)
        weighted = weight * spectrum
        energy = (weighted.real * spectrum.real + weighted.imag * spectrum.imag).sum(dtype=np.float64)
        weighted *= half_a_turn_later
        weighted *= np.roll(spectrum[::-1], 1, axis=0)  # at opposite turns
        return weighted.sum(axis=0, dtype=complex), float(energy)

    products, energies = zip(*team.each(product_and_energy, list(slopes.swapaxes(0, 1))), strict=True)
    product = np.sum(products, axis=0)
    energy = sum(energies) + TINY
    product[0] *= 2  # which the inverse transform counts once, and the others twice

    trials_in_a_column = 2 * UPSAMPLING
    trials = np.arange(columns * trials_in_a_column) / trials_in_a_column
    score = np.fft.irfft(product, len(trials)) * len(trials) / 2 / energy
    return peak_of(score, (abs(trials - guess) < within) & (trials <= columns - 1), trials_in_a_column)
