"""The column of the rotation axis, from parallel-beam sinograms of shape (view, row, column).

Half a turn later a view is its own mirror image about the axis. A full turn is matched against its mirror. Half a
turn is joined to its mirror, and the seams must be as smooth as the rest. With less, only the centre of mass tells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtomo.geometry.coverage import arc

FULL_TURN = 350  # degrees that count as one
UPSAMPLING = 16
MOST_VIEWS = 720  # in each half of a full turn
NEARBY = 4.0  # columns that one round of refinement may move
MOST_ROUNDS = 8
SETTLED = 0.01  # columns
TINY = 1e-300  # keeps a divisor from being zero


@dataclass(frozen=True)
class Axis:
    """`confidence` runs from 0 to 1. It is the share of the tested signal that this axis explains."""

    column: float
    confidence: float
    method: str


class _Peak(NamedTuple):
    place: float
    height: float

    @property
    def confidence(self) -> float:
        return float(np.clip(self.height, 0, 1))


def has_structure(sinograms: np.ndarray) -> bool:
    """Whether neighbours, along the views or along the columns, are more alike than those of noise could be."""
    values = sinograms - sinograms.mean(axis=2, keepdims=True, dtype=np.float64)
    power = (values**2).sum()
    along_views = (values[1:] * values[:-1]).sum()
    along_columns = (values[..., 1:] * values[..., :-1]).sum()
    by_chance = min(0.5, 0.02 + 5 / np.sqrt(values.size))  # the correlation of noise scatters by 1 / √size
    return bool(max(along_views, along_columns) > power * by_chance)


def find_axis(sinograms: np.ndarray, angles_deg: np.ndarray) -> Axis | None:
    """None if the angles and the object leave the axis open."""
    begin, span, step = arc(angles_deg)
    if len(angles_deg) < 3 or sinograms.shape[2] < 8:
        return None
    along_arc = (angles_deg - begin) % 360
    sinograms = sinograms.astype(np.float64)
    if span >= FULL_TURN:
        first_half, second_half = np.split(_even_full_turn(sinograms, along_arc, step), 2)
        return _by_mirror(first_half, second_half)
    # The seam needs the last view to be nearly opposite the first, and neighbouring views to be alike.
    if span >= 180 - min(1.5 * step, 2.5) and step < 10:
        return _by_seam(_even_half_turn(sinograms, along_arc, step))
    return _by_moments(sinograms, np.radians(angles_deg))


def _even_full_turn(sinograms: np.ndarray, angles_deg: np.ndarray, step: float) -> np.ndarray:
    """An even number of views at even steps, so that each has one opposite it."""
    count = max(2, round(360 / step))
    count = min(2 * MOST_VIEWS, count + count % 2)
    order = np.argsort(angles_deg, kind="stable")
    measured = np.append(angles_deg[order], angles_deg[order[0]] + 360)  # the first view closes the circle
    return _interpolated(sinograms, order, measured, np.arange(count) * 360 / count)


def _even_half_turn(sinograms: np.ndarray, angles_deg: np.ndarray, step: float) -> np.ndarray:
    count = max(2, round(180 / step))
    order = np.argsort(angles_deg, kind="stable")
    return _interpolated(sinograms, order, angles_deg[order], angles_deg.min() + np.arange(count) * 180 / count)


def _interpolated(sinograms: np.ndarray, order: np.ndarray, measured: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Views at the `wanted` angles, from the nearest `measured` ones. `order` sorts the views as those are sorted."""
    place = np.interp(wanted, measured, np.arange(len(measured)))
    rank = place.astype(int)
    share = (place % 1)[:, None, None]
    before = order[rank % len(order)]
    after = order[(rank + 1) % len(order)]
    views = sinograms[after]  # worked on in place, since a worker has room for few copies
    views -= sinograms[before]
    views *= share
    views += sinograms[before]
    return views


def _peak(score: np.ndarray, allowed: np.ndarray) -> _Peak:
    """The highest allowed score, placed between the samples by a parabola."""
    best = int(np.argmax(np.where(allowed, score, -np.inf)))
    before, at, after = score.take([best - 1, best, best + 1], mode="clip")
    curvature = before - 2 * at + after
    fraction = 0.0
    if curvature < 0:
        fraction = float(np.clip((before - after) / (2 * curvature), -0.5, 0.5))
    return _Peak(best + fraction, float(at))


def _by_mirror(first: np.ndarray, second: np.ndarray) -> Axis:
    """The mismatch of opposite views where they overlap, as a share of their variation.

    A mirror about the axis c takes column j to 2c − j, so one convolution gives it for every doubled column 2c.
    """
    from scipy.ndimage import gaussian_filter1d

    columns = first.shape[2]
    first = gaussian_filter1d(first, 1.0, axis=2, mode="nearest").reshape(-1, columns)
    second = gaussian_filter1d(second, 1.0, axis=2, mode="nearest").reshape(-1, columns)
    doubled = np.arange(2 * columns - 1)
    overlap_start = np.maximum(0, doubled - columns + 1)
    overlap_stop = np.minimum(doubled, columns - 1) + 1
    overlap = overlap_stop - overlap_start

    def over_overlap(values: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(values.sum(axis=0))])
        return running[overlap_stop] - running[overlap_start]

    spectrum = (np.fft.rfft(first, 2 * columns) * np.fft.rfft(second, 2 * columns)).sum(axis=0)
    products = np.fft.irfft(spectrum)[:-1]
    squares = over_overlap(first**2 + second**2)
    count = overlap * len(first)
    mismatch = squares - 2 * products
    variation = squares - over_overlap(first + second) ** 2 / (2 * count)
    floor = 1e-7 * variation.max() + TINY  # air against air is no match
    score = 1 - (mismatch + floor) / (variation + floor)
    peak = _peak(score, allowed=overlap >= max(6, columns // 50))
    return Axis(peak.place / 2, peak.confidence, "matching opposite views")


def _by_seam(half_turn: np.ndarray) -> Axis:
    columns = half_turn.shape[2]
    slopes = _slopes(half_turn)
    # Two first guesses, since the seam misleads if the object is wider than the view, and two views if they are noisy.
    from_seam = _smoothest_seam(slopes, (columns - 1) / 2, within=0.45 * columns).place
    from_end_views = _by_mirror(half_turn[:1], half_turn[-1:]).column
    if abs(from_seam - from_end_views) < NEARBY / 2:
        return _refined_seam(slopes, from_seam)

    def doubt(axis: Axis) -> float:
        """A narrow overlap matches by chance more easily."""
        to_nearer_side = min(axis.column, columns - 1 - axis.column)
        return (1.001 - axis.confidence) / (1 + to_nearer_side) ** 2

    return min(_refined_seam(slopes, from_seam), _refined_seam(slopes, from_end_views), key=doubt)


def _slopes(sinograms: np.ndarray) -> np.ndarray:
    """Smoothed slopes along the columns. They ignore an offset of the flats, and an object that runs off the sides."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(sinograms, 1.5, axis=2, order=1, mode="nearest")


def _refined_seam(slopes: np.ndarray, guess: float) -> Axis:
    """The columns that are compared depend on the guess, so the search is repeated until it stays."""
    for _ in range(MOST_ROUNDS):
        peak = _smoothest_seam(slopes, guess, within=NEARBY)
        if abs(peak.place - guess) < SETTLED:
            break
        guess = peak.place
    return Axis(peak.place, peak.confidence, "joining the half turn to its mirror")


def _smoothest_seam(slopes: np.ndarray, guess: float, within: float) -> _Peak:
    """A true sinogram has nothing outside a double wedge of its spectrum (Vo and others, 2014), and a seam has.

    The energy out there is a constant less a correlation of the half turn with its mirror, so one transform gives it
    for every axis. The columns that the mirror about `guess` does not share are faded out.
    """
    from scipy.fft import fft, rfft

    views, _, columns = slopes.shape
    turns = np.fft.fftfreq(2 * views, 1 / (2 * views))[:, None]  # cycles in a full turn
    frequency = 2 * np.pi * np.fft.rfftfreq(2 * columns)  # radians a column

    reach = max(1.0, min(guess, columns - 1 - guess) + 0.5)
    depth_inside = reach - abs(np.arange(columns) - guess)
    window = np.sin(np.pi / 2 * np.clip(depth_inside / (0.1 * reach + 1), 0, 1)) ** 2

    is_outside_wedge = abs(turns) > 2 + 1.15 * reach * frequency
    # A seam's share falls as 1 / turns, and weighting by that keeps out the noise of the other views.
    weight = np.where(is_outside_wedge, 1 / np.maximum(turns**2, 1), 0.0)
    used = max(2, int(np.count_nonzero(weight.any(axis=0))))  # at higher frequencies the wedge covers everything
    weight = weight[:, :used]

    weight_half_a_turn_later = weight * (-1.0) ** turns
    product = np.zeros(used, complex)
    energy = TINY
    for row in slopes.swapaxes(0, 1):
        along_columns = rfft((row * window).astype(np.float32), 2 * columns)[:, :used]
        spectrum = fft(along_columns, 2 * views, axis=0)
        at_opposite_turns = np.roll(spectrum[::-1], 1, axis=0)
        product += (weight_half_a_turn_later * (spectrum * at_opposite_turns)).sum(axis=0)
        energy += (weight * abs(spectrum) ** 2).sum()
    product[0] *= 2  # which the inverse transform counts once, and the others twice

    trials_in_a_column = 2 * UPSAMPLING
    trials = np.arange(columns * trials_in_a_column) / trials_in_a_column
    score = np.fft.irfft(product, len(trials)) * len(trials) / 2 / energy
    peak = _peak(score, allowed=(abs(trials - guess) < within) & (trials <= columns - 1))
    return _Peak(peak.place / trials_in_a_column, peak.height)


def _by_moments(sinograms: np.ndarray, radians: np.ndarray) -> Axis | None:
    """The centre of mass swings about the axis as a sine. That holds only while all mass is in view."""
    views, _, columns = sinograms.shape
    values = sinograms.sum(axis=1)
    width = max(1, columns // 32)
    sides = [np.median(values[:, :width]), np.median(values[:, -width:])]
    values = values - np.mean(sides)
    values = values * np.sign(values.sum())  # an object may be darker than its surroundings
    mass = values.sum(axis=1)
    runs_off_a_side = max(np.abs(sides)) > 0.15 * values.max()
    loses_mass = mass.min() <= 0.5 * mass.max()
    if runs_off_a_side or loses_mass:
        return None

    centers = values @ np.arange(columns) / mass
    basis = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], axis=1)
    fit, _, rank, _ = np.linalg.lstsq(basis, centers, rcond=1e-6)
    if rank < 3:
        return None
    column = fit[0]
    scatter = np.sqrt(((centers - basis @ fit) ** 2).sum() / max(1, views - 3))
    # Its errors are not independent from view to view, so they count as if there were only a few views.
    dependence = max(1, views / 10)
    error = scatter * np.sqrt(np.linalg.inv(basis.T @ basis)[0, 0] * dependence)  # in columns
    if error > 2 or not 0 <= column <= columns - 1:
        return None
    return Axis(float(column), float(1 / (1 + (2 * error) ** 2)), "the swing of the centre of mass")
