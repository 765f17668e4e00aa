"""A first guess of how the stage has moved the frames, from the frames alone."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.estimation.center.peaks import peak_of
from dtomo.estimation.statistics import harmonics
from dtomo.scans.corrections.resampling import moved_back
from dtomo.scans.scan import Scan
from dtomo.scans.signal import side_strips

LONGEST_SIDE = 1024  # frames are thinned to this for correlating
HIGHEST_SIDES = 0.2  # as a share of a frame's mean. With more at the sides, mass is out of view.
LIGHTEST_ROW = 0.1  # as a share of the heaviest, for its centre of mass to count
FEWEST_ROWS_FOR_ROLL = 16


class Movement(NamedTuple):
    """How the frames have moved. `shifts` (view, 2) are down and across, and may follow the object's swing too."""

    shifts: np.ndarray
    roll_deg: float = 0.0
    is_about_the_axis: bool = False  # moved back by the shifts, the frames have the axis in their middle


def find_movement(scan: Scan, angles_deg: np.ndarray, executor: Executor) -> Movement:
    """The movement by cross-correlation of neighbouring views, refined by moments if all mass is in view."""
    views, _, columns = scan.shape
    order = np.argsort(angles_deg).tolist()
    steps = executor.map(_displacement, pairwise(order), scan, name="correlate")
    shifts = np.zeros((views, 2))
    shifts[order[1:]] = np.cumsum(steps, axis=0)
    shifts -= np.median(shifts, axis=0)
    if scan.geometry.is_cone:
        return Movement(shifts)
    moments = np.array(executor.map(_row_moments, range(views), scan, shifts, name="moments"))
    return _refined(shifts, angles_deg, moments, columns)


def _frame(scan: Scan, view: int) -> np.ndarray:
    return scan.read(slice(view, view + 1), slice(0, scan.shape[1]))[0]


def _displacement(pair: tuple[int, int], scan: Scan) -> np.ndarray:
    """How far the second frame's content lies from the first's, down and across."""
    from scipy import fft

    stride = -(-max(scan.shape[1:]) // LONGEST_SIDE)  # rounded up
    first, second = (_edges(_frame(scan, view), stride) for view in pair)
    padded = [2 * side for side in first.shape]  # so that the correlation does not wrap around
    first_spectrum = fft.rfft2(first, padded)
    second_spectrum = fft.rfft2(second, padded)
    cross_spectrum = second_spectrum * first_spectrum.conj()
    correlation = fft.fftshift(fft.irfft2(cross_spectrum, padded))
    if not correlation.any():
        return np.zeros(2)
    row, column = np.unravel_index(np.argmax(correlation), correlation.shape)
    peak = np.array([peak_of(line).column for line in (correlation[:, column], correlation[row])])
    no_shift = np.array(padded) // 2
    return (peak - no_shift) * stride


def _edges(frame: np.ndarray, stride: int) -> np.ndarray:
    """A thinned frame without its slow changes, and faded at its border, which would match at no shift."""
    from scipy.ndimage import gaussian_filter
    from scipy.signal.windows import tukey

    thinned = gaussian_filter(frame, stride)[::stride, ::stride]
    edges = thinned - gaussian_filter(thinned, max(thinned.shape) / 32, mode="nearest")
    fade_down, fade_across = (tukey(side, 0.2) if side > 8 else np.ones(side) for side in edges.shape)
    return edges * np.outer(fade_down, fade_across)


def _row_moments(view: int, scan: Scan, shifts: np.ndarray) -> np.ndarray:
    """For each row of an aligned frame: its mass, its first moment, and the level at its sides."""
    values = moved_back(_frame(scan, view), *shifts[view]).astype(np.float64)
    columns = values.shape[1]
    mass = values.sum(axis=1)
    first_moment = values @ (np.arange(columns) - (columns - 1) / 2)
    left, right = (abs(strip.mean(axis=1)) for strip in side_strips(values, 2))
    return np.array([mass, first_moment, np.maximum(left, right)])


def _refined(shifts: np.ndarray, angles_deg: np.ndarray, moments: np.ndarray, columns: int) -> Movement:
    """The movement by the `_row_moments` of each view, in which the small errors of correlation do not add up."""
    mass, first_moment, sides = moments.swapaxes(0, 1)  # each of (view, row)
    frame_mass = mass.sum(axis=1)
    if not (frame_mass > 0).all() or sides.mean() * columns > HIGHEST_SIDES * mass.mean():
        return Movement(shifts)

    # For now the centre of mass is taken to lie on the axis, which is only a change of origin.
    frame_centers = first_moment.sum(axis=1) / frame_mass
    shifts = shifts + np.stack([_along_axis(mass), frame_centers], axis=1)

    # Each slice's centre of mass then swings about the axis's own column, which a leaning axis moves from row to row.
    weights = mass.min(axis=0).clip(0)
    rows = np.flatnonzero(weights > LIGHTEST_ROW * weights.max())
    if len(rows) < FEWEST_ROWS_FOR_ROLL:
        return Movement(shifts, is_about_the_axis=True)
    slice_centers = first_moment[:, rows] / mass[:, rows] - frame_centers[:, None]
    basis = harmonics(angles_deg, 1)
    axis_columns, _, _ = np.linalg.lstsq(basis, slice_centers, rcond=None)[0]
    middle_row = (mass.shape[1] - 1) / 2
    slope, at_middle = np.polyfit(rows - middle_row, axis_columns, 1, w=weights[rows])
    return Movement(shifts + np.array([0, at_middle]), float(np.degrees(np.arctan(slope))), is_about_the_axis=True)


def _along_axis(mass: np.ndarray) -> np.ndarray:
    """What is left of each view's shift along the axis, from the masses of its slices against their median."""
    height = mass.shape[1]
    rows = np.arange(height)
    usual = np.median(mass, axis=0)
    inner = slice(height // 8, height - height // 8)  # the ends move in and out of view
    trials = np.arange(-40, 41) * max(0.1, height / 640)
    trials = trials[np.argsort(abs(trials), kind="stable")]  # so that the smallest shift wins a tie
    moved = np.array([np.interp(rows - trial, rows, usual)[inner] for trial in trials])
    scores = mass[:, inner] @ moved.T / (np.linalg.norm(moved, axis=1) + 1e-300)
    return trials[np.argmax(scores, axis=1)]
