"""Borders that were filled with one value when the frames were shifted or turned. Their mend needs whole frames."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction

FILLED = 0.002, 0.5  # of the pixels, at least and at most
FILLED_EDGE = 0.1  # of a frame's edge pixels, at least
MEASURED = 0.1  # of the pixels with that value may lie inside. With more, it is what the detector reads in vacuum.
ABRUPT = 0.3  # of the usual distance from the fill, next to a border. An object's own shadow fades out.


@dataclass(frozen=True)
class FilledBorders(Correction):
    def apply(self, block: Block) -> None:
        continue_into_borders(block.values)

    def reach(self, rows: slice, height: int) -> slice:
        return slice(0, height)

    def fingerprint(self) -> Mapping[str, object]:
        """Nothing, since it follows from the file and from `mend`."""
        return {}


def _is_the_fill(frames: np.ndarray) -> np.ndarray:
    """Which pixels have the value that is most common along their frame's edges. It is zero, or the frame's lowest."""
    fills = []
    for frame in frames:
        values, counts = np.unique(np.concatenate([frame[0], frame[-1], frame[:, 0], frame[:, -1]]), return_counts=True)
        fills.append(values[counts.argmax()] if counts.max() > FILLED_EDGE * counts.sum() else np.nan)
    return frames == np.array(fills, frames.dtype)[:, None, None]


def _borders_of(is_the_fill: np.ndarray) -> np.ndarray:
    """Those pixels from which a row or a column leads to the frame's edge through nothing but the fill."""
    is_border = np.zeros(is_the_fill.shape, bool)
    for axis in (1, 2):
        is_border |= np.logical_and.accumulate(is_the_fill, axis)
        is_border |= np.flip(np.logical_and.accumulate(np.flip(is_the_fill, axis), axis), axis)
    return is_border


def has_filled_borders(frames: np.ndarray) -> bool:
    is_the_fill = _is_the_fill(frames)
    is_border = _borders_of(is_the_fill)
    if not FILLED[0] < is_border.mean() < FILLED[1] or is_border.mean() < (1 - MEASURED) * is_the_fill.mean():
        return False
    usual = np.nanmedian(abs(frames[~is_border] - np.median(frames[is_border])))
    steps = np.concatenate([np.diff(frames, axis=axis)[np.diff(is_border, axis=axis)] for axis in (1, 2)])
    return bool(len(steps) and np.nanmedian(abs(steps)) > ABRUPT * usual and not _is_a_shadow(is_border))


def _is_a_shadow(is_border: np.ndarray) -> bool:
    """Whether the fill lies to both sides of most rows, as about an object whose vacuum was masked."""
    is_partly = ~is_border.all(axis=2)
    widths = is_border[is_partly].mean(axis=1)
    return bool(np.mean(is_border[is_partly][:, [0, -1]].all(axis=1)) > 0.5 and np.median(widths) > 0.25)


def continue_into_borders(frames: np.ndarray) -> None:
    """Replace, in place, each frame's filled borders by the nearest that was measured."""
    from scipy.ndimage import binary_dilation, distance_transform_edt

    for frame in frames:
        is_border = binary_dilation(_borders_of(_is_the_fill(frame[None]))[0])  # its neighbours were mixed with it
        if is_border.any() and not is_border.all():
            nearest = distance_transform_edt(is_border, return_distances=False, return_indices=True)
            frame[:] = frame[tuple(nearest)]
