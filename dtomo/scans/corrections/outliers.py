"""Zingers and hot pixels, and the spots of several pixels that gamma rays leave."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dtomo.scans.corrections.correction import Block, Correction, widened

REACH = 1  # rows to either side
WIDEST_SPOT = 4  # pixels

# An outlier is further from its median than the sum of these multiples.
TIMES_THE_STEP = 6  # the usual one from a pixel to the next
TIMES_THE_SPREAD = 4  # of the neighbours, which spares real edges
TIMES_THE_MEDIAN = 0.02  # which spares noiseless peaks
# A spot is brighter than what lies about it by the sum of these. A pore of its size brightens a view by less.
SPOT_IN_STEPS = 8
SPOT_IN_BEAM = 0.25  # of the light about it


@dataclass(frozen=True)
class Outliers(Correction):
    is_of_light: bool  # in which a bright spot is no part of the object, as a bead is in a dark-field image

    fingerprint_if_absent = {"remove_outliers": False}

    def apply(self, block: Block) -> None:
        if self.is_of_light:
            block.is_repaired |= remove_spots(block.values)
        block.is_repaired |= remove_outliers(block.values)

    def reach(self, rows: slice, height: int) -> slice:
        return widened(rows, REACH + WIDEST_SPOT * self.is_of_light, height)

    def fingerprint(self) -> Mapping[str, object]:
        return {"remove_outliers": True}


def remove_outliers(values: np.ndarray) -> np.ndarray:
    """Replace, in place, pixels far from the median of the nine about them, and say which."""
    outliers = np.zeros(values.shape, bool)
    for frame, is_outlier in zip(values, outliers, strict=True):
        squares = sliding_window_view(np.pad(frame, REACH, "reflect"), (3, 3))
        nine_ranked = np.sort(squares.reshape(*frame.shape, 9), axis=-1)
        median = nine_ranked[..., 4]
        spread = nine_ranked[..., 5] - nine_ranked[..., 3]
        limit = TIMES_THE_STEP * _usual_steps(frame) + TIMES_THE_SPREAD * spread + TIMES_THE_MEDIAN * abs(median)
        is_outlier[:] = abs(frame - median) > limit
        frame[is_outlier] = median[is_outlier]
    return outliers


def remove_spots(transmission: np.ndarray) -> np.ndarray:
    """Replace, in place, bright patches that are short in every direction, and say which. A fringe stays."""
    from scipy.ndimage import grey_opening

    _, rows, _ = transmission.shape
    line = np.ones((1, WIDEST_SPOT + 1), bool)
    diagonal = np.eye(WIDEST_SPOT + 1, dtype=bool)
    lines = [line, line.T, diagonal, diagonal[::-1]] if rows > WIDEST_SPOT else [line]
    spots = np.zeros(transmission.shape, bool)
    for frame, is_spot in zip(transmission, spots, strict=True):
        about = np.max([grey_opening(frame, footprint=each, mode="constant") for each in lines], axis=0)
        least = about if rows > WIDEST_SPOT else np.maximum(about, 1)  # in so few rows, a narrow gap is short too
        is_spot[:] = frame - least > SPOT_IN_STEPS * _usual_steps(frame) + SPOT_IN_BEAM * least
        frame[is_spot] = about[is_spot]
    return spots


def _usual_steps(frame: np.ndarray) -> np.ndarray | float:
    """The usual step between neighbours. Each row has its own, so that the cut does not matter."""
    if frame.shape[1] == 1:
        return 0.0
    return np.median(abs(np.diff(frame, axis=1)), axis=1, keepdims=True)
