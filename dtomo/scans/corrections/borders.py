"""Borders that were filled with zeros when the frames were shifted or turned. Their mend needs whole frames."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction

FILLED = 0.002, 0.5  # of the pixels, at least and at most
MEASURED_ZEROS = 0.1  # of the zeros may lie inside. With more, zero is what the detector reads in vacuum.
ABRUPT = 0.3  # of the usual value, next to a border. An object's own shadow fades out.


@dataclass(frozen=True)
class FilledBorders(Correction):
    def apply(self, block: Block) -> None:
        continue_into_borders(block.values)

    def reach(self, rows: slice, height: int) -> slice:
        return slice(0, height)

    def fingerprint(self) -> Mapping[str, object]:
        """Nothing, since it follows from the file and from `mend`."""
        return {}


def _borders_of(frames: np.ndarray) -> np.ndarray:
    """The zeros from which a row or a column leads to its frame's edge through nothing but zeros."""
    is_zero = frames == 0
    is_border = np.zeros(frames.shape, bool)
    for axis in (-1, -2):
        is_border |= np.logical_and.accumulate(is_zero, axis)
        is_border |= np.flip(np.logical_and.accumulate(np.flip(is_zero, axis), axis), axis)
    return is_border


def are_filled_with_zeros(frames: np.ndarray) -> bool:
    is_border = _borders_of(frames)
    if not FILLED[0] < is_border.mean() < FILLED[1] or is_border.mean() < (1 - MEASURED_ZEROS) * np.mean(frames == 0):
        return False
    usual = np.nanmedian(abs(frames[~is_border]))
    steps = np.concatenate([np.diff(frames, axis=axis)[np.diff(is_border, axis=axis)] for axis in (1, 2)])
    is_noisy = np.mean(np.diff(frames, axis=1)[~is_border[:, 1:]] != 0) > 0.5
    return bool(is_noisy and len(steps) and np.nanmedian(abs(steps)) > ABRUPT * usual and not _is_a_shadow(is_border))


def _is_a_shadow(is_border: np.ndarray) -> bool:
    """Whether the zeros lie to both sides of most rows, as about an object whose vacuum was masked."""
    is_partly = ~is_border.all(axis=2)
    widths = is_border[is_partly].mean(axis=1)
    return bool(np.mean(is_border[is_partly][:, [0, -1]].all(axis=1)) > 0.5 and np.median(widths) > 0.25)


def continue_into_borders(frames: np.ndarray) -> None:
    """Replace, in place, the zeros at each frame's borders by the nearest that was measured."""
    from scipy.ndimage import binary_dilation, distance_transform_edt

    for frame in frames:
        is_border = binary_dilation(_borders_of(frame))  # the pixels next to it were interpolated from zeros too
        if is_border.any() and not is_border.all():
            nearest = distance_transform_edt(is_border, return_distances=False, return_indices=True)
            frame[:] = frame[tuple(nearest)]
