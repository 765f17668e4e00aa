"""Electron tilt series: which way the tilt axis runs, and alignment of frames that the stage has moved."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.errors import DtomoError
from dtomo.scans.raw import Frames
from dtomo.scans.scan import Scan

SAMPLED_FRAMES = 9
LONGEST_SIDE = 1024  # frames are thinned to this for correlating


def axis_is_horizontal(frames: Frames, angles_deg: np.ndarray) -> bool | None:
    """Turning keeps the mass of each slice, so the profile along the axis only shifts, and the one across changes.

    None if the frames do not tell.
    """
    if min(frames.shape[1:]) < 8:
        return False
    ranks = np.linspace(0, len(angles_deg) - 1, min(SAMPLED_FRAMES, len(angles_deg))).astype(int)
    profiles: list[list[np.ndarray]] = [[], []]
    for view in np.argsort(angles_deg)[ranks]:
        frame = np.nan_to_num(frames.read([view])[0])
        frame -= np.median(frame)
        for axis in (0, 1):
            profiles[axis].append(frame.mean(axis=1 - axis, dtype=np.float64))
    down, across = (_change(np.array(own)) for own in profiles)
    by_change = across < down if max(down, across) > 2 * min(down, across) else None
    if max(down, across) > 0.05 and by_change is not None:
        return by_change
    # Little changes, so the object may look alike from all sides. Then it is symmetric across the axis, as a needle is.
    middles = (own[len(own) // 2] for own in profiles)
    lopsided_down, lopsided_across = (_change(np.array([middle[::-1], middle])) for middle in middles)
    if lopsided_across > max(2 * lopsided_down + 0.005, 5 * across):
        return True
    if lopsided_down > max(2 * lopsided_across + 0.005, 5 * down):
        return False
    return by_change if max(down, across) > 1e-6 else None


def _change(profiles: np.ndarray) -> float:
    """How much profiles differ from the middle one at their best shift, as a share of its own variation."""
    from scipy.ndimage import gaussian_filter1d

    profiles = gaussian_filter1d(profiles, profiles.shape[1] / 64, axis=1, mode="nearest")
    middle, length, misfits = profiles[len(profiles) // 2], profiles.shape[1], []
    for profile in profiles:
        shifts = range(-(length // 4), length // 4 + 1)
        pairs = ((profile[max(0, s) : length + min(0, s)], middle[max(0, -s) : length - max(0, s)]) for s in shifts)
        misfits.append(min(_misfit(a, b) for a, b in pairs))
    return float(np.mean(misfits))


def _misfit(a: np.ndarray, b: np.ndarray) -> float:
    """Without what a shift by up to half a pixel explains."""
    slope = np.gradient(a + b) / 2
    shift = np.clip((a - b) @ slope / (slope @ slope or 1), -0.5, 0.5)
    return float(np.var(a - b - shift * slope) / (np.var(a) + np.var(b) or 1))


@dataclass(frozen=True)
class Alignment:
    """`shifts` (view, 2) says where in each frame, down and across, the aligned frame's middle lies.

    `rotation`, in radians, is the tilt axis's lean from the vertical.
    """

    shifts: np.ndarray
    rotation: float = 0.0

    def apply(self, frames: np.ndarray, views: slice) -> None:
        from scipy.ndimage import affine_transform

        cos, sin, middle = np.cos(self.rotation), np.sin(self.rotation), (np.array(frames.shape[1:]) - 1) / 2
        turn = np.array([[cos, -sin], [sin, cos]])
        for frame, shift in zip(frames, self.shifts[views], strict=True):
            frame[:] = affine_transform(frame, turn, middle + shift - turn @ middle, order=1, mode="nearest")


def find_alignment(scan: Scan, executor: Executor) -> Alignment:
    """Cross-correlation of neighbouring tilts, whose small errors add up. Moments mend that, if all mass is in view."""
    angles = getattr(scan.geometry, "angles_deg", None)
    if angles is None or scan.geometry.is_cone or scan.shape[0] < 3:
        raise DtomoError("align is for a parallel-beam series of at least three views.")
    order = np.argsort(angles).tolist()
    steps = executor.map(_displacement, pairwise(order), scan, name="correlate")
    shifts = np.zeros((len(order), 2))
    shifts[order[1:]] = np.cumsum(steps, axis=0)
    shifts -= np.median(shifts, axis=0)
    moments = np.array(executor.map(_row_moments, range(len(order)), scan, Alignment(shifts), name="moments"))
    return _refined(shifts, np.radians(angles), moments, scan.shape[2])


def _frame(scan: Scan, view: int) -> np.ndarray:
    return scan.read(slice(view, view + 1), slice(0, scan.shape[1]))


def _displacement(pair: tuple[int, int], scan: Scan) -> np.ndarray:
    """How far the second frame's content lies from the first's."""
    from scipy import fft, ndimage
    from scipy.signal.windows import tukey

    stride = -(-max(scan.shape[1:]) // LONGEST_SIDE)
    spectra = []
    for view in pair:
        frame = ndimage.gaussian_filter(_frame(scan, view)[0], stride)[::stride, ::stride]
        frame = frame - ndimage.gaussian_filter(frame, max(frame.shape) / 32, mode="nearest")  # keep the edges only
        window = np.outer(*(tukey(side, 0.2) if side > 8 else np.ones(side) for side in frame.shape))
        padded = [2 * side for side in frame.shape]
        spectra.append(fft.rfft2(frame * window, padded))
    correlation = fft.fftshift(fft.irfft2(spectra[1] * spectra[0].conj(), padded))
    if not correlation.any():
        return np.zeros(2)
    peak = np.array(np.unravel_index(np.argmax(correlation), correlation.shape))
    return (peak + [_vertex(correlation, peak, axis) for axis in (0, 1)] - np.array(padded) // 2) * stride


def _vertex(surface: np.ndarray, peak: np.ndarray, axis: int) -> float:
    line = surface[:, peak[1]] if axis == 0 else surface[peak[0]]
    before, at, after = line.take(peak[axis] + np.array([-1, 0, 1]), mode="wrap")
    return float((before - after) / (2 * (before - 2 * at + after) or 1))


def _row_moments(view: int, scan: Scan, alignment: Alignment) -> np.ndarray:
    """For each row of an aligned frame: its mass, its first moment, and the level at its sides."""
    frame = _frame(scan, view)
    alignment.apply(frame, slice(view, view + 1))
    values, columns = frame[0].astype(np.float64), frame.shape[2]
    sides = np.maximum(abs(values[:, :2].mean(axis=1)), abs(values[:, -2:].mean(axis=1)))
    return np.array([values.sum(axis=1), values @ (np.arange(columns) - (columns - 1) / 2), sides])


def _refined(shifts: np.ndarray, angles: np.ndarray, moments: np.ndarray, columns: int) -> Alignment:
    mass, first, sides = moments.swapaxes(0, 1)
    if not (mass.sum(axis=1) > 0).all() or sides.mean() * columns > 0.2 * mass.mean():
        return Alignment(shifts)
    # The centre of mass may be taken to lie on the axis, since moving the object is only a change of origin.
    whole = first.sum(axis=1) / mass.sum(axis=1)
    shifts = shifts + np.stack([_along_axis(mass), whole], axis=1)
    # Each slice's centre of mass then swings about the axis's own column, which a leaning axis moves from row to row.
    weights = mass.min(axis=0).clip(0)
    rows = np.flatnonzero(weights > 0.1 * weights.max())
    if len(rows) < 16:
        return Alignment(shifts)
    basis: Any = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    axis = np.linalg.lstsq(basis, first[:, rows] / mass[:, rows] - whole[:, None], rcond=None)[0][0]
    slope, at_middle = np.polyfit(rows - (mass.shape[1] - 1) / 2, axis, 1, w=weights[rows])
    return Alignment(shifts + np.array([0, at_middle]), float(np.arctan(slope)))


def _along_axis(mass: np.ndarray) -> np.ndarray:
    """What is left of each view's shift along the axis, from the masses of its slices against their median."""
    usual, rows = np.median(mass, axis=0), np.arange(mass.shape[1])
    inner, trials = slice(len(rows) // 8, len(rows) - len(rows) // 8), np.arange(-40, 41) * max(0.1, len(rows) / 640)
    trials = trials[np.argsort(abs(trials), kind="stable")]
    moved = np.array([np.interp(rows - trial, rows, usual)[inner] for trial in trials])
    scores = mass[:, inner] @ moved.T / (np.linalg.norm(moved, axis=1) + 1e-300)
    return trials[np.argmax(scores, axis=1)]
