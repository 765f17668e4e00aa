"""The column of the rotation axis, from parallel-beam sinograms of shape (view, row, column).

Half a turn later a view is its own mirror image about the axis. A full turn is matched against its mirror. Half a
turn is joined to its mirror, and the seams must be as smooth as the rest. With less, only the centre of mass tells.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.geometry.coverage import arc

UPSAMPLING = 16
MOST_VIEWS = 720
NEARBY, MOST_ROUNDS = 4.0, 8  # columns that one round of refinement may move, and rounds


@dataclass(frozen=True)
class Axis:
    """`confidence` runs from 0 to 1. It is the share of the tested signal that this axis explains."""

    column: float
    confidence: float
    method: str


def has_structure(sinograms: np.ndarray) -> bool:
    """Whether neighbours, along the views or along the columns, are more alike than those of noise could be."""
    values = sinograms - sinograms.mean(axis=2, keepdims=True, dtype=np.float64)
    power = (values**2).sum()
    alike = max((values[1:] * values[:-1]).sum(), (values[..., 1:] * values[..., :-1]).sum())
    return bool(alike > power * min(0.5, 0.02 + 5 / np.sqrt(values.size)))


def find_axis(sinograms: np.ndarray, angles_deg: np.ndarray) -> Axis | None:
    """None if the angles and the object leave the axis open."""
    begin, span, step = arc(angles_deg)
    along = (angles_deg - begin) % 360
    sinograms = sinograms.astype(np.float64)
    if len(angles_deg) < 3 or sinograms.shape[2] < 8:
        return None
    if span >= 350:
        return _by_mirror(*np.split(_evenly(sinograms, along, 0, 360, step, period=360), 2))
    if span >= 180 - min(1.5 * step, 2.5) and step < 10:
        return _by_seam(_evenly(sinograms, along, along.min(), 180, step))
    return _by_moments(sinograms, np.radians(angles_deg))


def _evenly(
    sinograms: np.ndarray, along: np.ndarray, first: float, span: float, step: float, period: Any = None
) -> Any:
    """Views at even steps over `span` degrees, interpolated between the nearest measured ones."""
    order, count = np.argsort(along, kind="stable"), max(2, round(span / step))
    count = min(2 * MOST_VIEWS, count + count % 2) if period else count
    known = np.append(along[order], along[order[0]] + period) if period else along[order]
    place = np.interp(first + np.arange(count) * span / count, known, np.arange(len(known)))
    before, share = place.astype(int), (place % 1)[:, None, None]
    return sinograms[order[before % len(order)]] * (1 - share) + sinograms[order[(before + 1) % len(order)]] * share


def _slopes(sinograms: np.ndarray) -> np.ndarray:
    """Smoothed slopes along the columns. They ignore an offset of the flats, and an object that runs off the sides."""
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(sinograms, 1.5, axis=2, order=1, mode="nearest")


def _peak(score: np.ndarray, allowed: np.ndarray) -> tuple[float, float]:
    best = int(np.argmax(np.where(allowed, score, -np.inf)))
    before, at, after = score.take([best - 1, best, best + 1], mode="clip")
    curvature = before - 2 * at + after
    return best + (float(np.clip((before - after) / (2 * curvature), -0.5, 0.5)) if curvature < 0 else 0.0), float(at)


def _by_mirror(first: np.ndarray, second: np.ndarray) -> Axis:
    """The mismatch of opposite views where they overlap, for every doubled column at once, as a share of their
    variation.
    """
    from scipy.ndimage import gaussian_filter1d

    columns = first.shape[2]
    first, second = (
        gaussian_filter1d(half, 1.0, axis=2, mode="nearest").reshape(-1, columns) for half in (first, second)
    )
    doubled = np.arange(2 * columns - 1)
    low, high = np.maximum(0, doubled - columns + 1), np.minimum(doubled, columns - 1) + 1

    def over_overlap(values: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(values.sum(axis=0))])
        return running[high] - running[low]

    spectrum = (np.fft.rfft(first, 2 * columns) * np.fft.rfft(second, 2 * columns)).sum(axis=0)
    squares, count = over_overlap(first**2 + second**2), (high - low) * len(first)
    mismatch = squares - 2 * np.fft.irfft(spectrum)[:-1]
    variation = squares - over_overlap(first + second) ** 2 / (2 * count)
    floor = 1e-7 * variation.max() + 1e-300  # air against air is no match
    score = 1 - (mismatch + floor) / (variation + floor)
    place, confidence = _peak(score, high - low >= max(6, columns // 50))
    return Axis(place / 2, float(np.clip(confidence, 0, 1)), "matching opposite views")


def _by_seam(half_turn: np.ndarray) -> Axis:
    """Two first guesses, since the seam misleads if the object is wider than the view, and two views if they are
    noisy.
    """
    slopes, columns = _slopes(half_turn), half_turn.shape[2]
    guesses = [
        _smoothest_seam(slopes, (columns - 1) / 2, 0.45 * columns)[0],
        _by_mirror(half_turn[:1], half_turn[-1:]).column,
    ]
    found = []
    for column in guesses[: 1 if abs(guesses[0] - guesses[1]) < NEARBY / 2 else 2]:
        for _ in range(MOST_ROUNDS):
            last, (column, confidence) = column, _smoothest_seam(slopes, column, NEARBY)
            if abs(column - last) < 0.01:
                break
        found.append(Axis(column, float(np.clip(confidence, 0, 1)), "joining the half turn to its mirror"))
    # A narrow overlap matches by chance more easily.
    return min(
        found, key=lambda axis: (1.001 - axis.confidence) / (1 + min(axis.column, columns - 1 - axis.column)) ** 2
    )


def _smoothest_seam(slopes: np.ndarray, guess: float, within: float) -> tuple[float, float]:
    """A true sinogram has nothing outside a double wedge of its spectrum (Vo and others, 2014), and a seam has.

    The energy out there is a constant less a correlation of the half turn with its mirror, so one transform gives it
    for every axis. The columns that the mirror about `guess` does not share are faded out.
    """
    views, _, columns = slopes.shape
    turns, frequency = np.fft.fftfreq(2 * views, 1 / (2 * views))[:, None], 2 * np.pi * np.fft.rfftfreq(2 * columns)
    reach = max(1.0, min(guess, columns - 1 - guess) + 0.5)
    window = np.sin(np.pi / 2 * np.clip((reach - abs(np.arange(columns) - guess)) / (0.1 * reach + 1), 0, 1)) ** 2
    # A seam's share falls as 1 / turns, and weighting by that keeps out the noise of the other views.
    weight = (abs(turns) > 2 + 1.15 * reach * frequency) / np.maximum(turns**2, 1)
    used = max(2, int(np.count_nonzero(weight.any(axis=0))))
    weight, product, energy = weight[:, :used], np.zeros(used, complex), 1e-300
    for row in slopes.swapaxes(0, 1):
        spectrum = np.fft.fft(np.fft.rfft(row * window, 2 * columns)[:, :used], 2 * views, axis=0)
        product += (weight * (-1.0) ** turns * spectrum * np.roll(spectrum[::-1], 1, axis=0)).sum(axis=0)
        energy += (weight * abs(spectrum) ** 2).sum()
    product[0] *= 2  # which the inverse transform counts once, and the others twice
    trials = np.arange(2 * columns * UPSAMPLING) / (2 * UPSAMPLING)
    score = np.fft.irfft(product, len(trials)) * len(trials) / 2 / energy
    place, confidence = _peak(score, (abs(trials - guess) < within) & (trials <= columns - 1))
    return place / (2 * UPSAMPLING), confidence


def _by_moments(sinograms: np.ndarray, angles: np.ndarray) -> Axis | None:
    """The centre of mass swings about the axis as a sine. That holds only while all mass is in view."""
    values, columns = sinograms.sum(axis=1), np.arange(sinograms.shape[2])
    width = max(1, len(columns) // 32)
    sides = np.median(values[:, :width]), np.median(values[:, -width:])
    values = (values - np.mean(sides)) * np.sign((values - np.mean(sides)).sum())
    mass = values.sum(axis=1)
    if max(np.abs(sides)) > 0.15 * values.max() or mass.min() <= 0.5 * mass.max():
        return None
    basis = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    centers = values @ columns / mass
    fit, _, rank, _ = np.linalg.lstsq(basis, centers, rcond=1e-6)
    if rank < 3:
        return None
    scatter = np.sqrt(((centers - basis @ fit) ** 2).sum() / max(1, len(angles) - 3))
    # Its errors are not independent from view to view, so they count as if there were only a few views.
    error = scatter * np.sqrt(np.linalg.inv(basis.T @ basis)[0, 0] * max(1, len(angles) / 10))
    if error > 2 or not 0 <= fit[0] <= columns[-1]:
        return None
    return Axis(float(fit[0]), float(1 / (1 + (2 * error) ** 2)), "the swing of the centre of mass")
