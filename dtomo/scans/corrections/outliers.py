"""Zingers and hot pixels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dtomo.options.scan_options import ScanOptions
from dtomo.scans.corrections.correction import Block, Correction, widened

REACH = 1  # rows to either side

# An outlier is further from its median than the sum of these multiples.
TIMES_THE_STEP = 6  # the usual one from a pixel to the next
TIMES_THE_SPREAD = 4  # of the neighbours, which spares real edges
TIMES_THE_MEDIAN = 0.02  # which spares noiseless peaks


@dataclass(frozen=True)
class Outliers(Correction):
    fingerprint_if_absent = {"remove_outliers": False}

    @classmethod
    def asked_for(cls, options: ScanOptions) -> Self | None:
        return cls() if options["remove_outliers"] else None

    def apply(self, block: Block) -> None:
        block.is_repaired |= remove_outliers(block.values)

    def reach(self, rows: slice, height: int) -> slice:
        return widened(rows, REACH, height)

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


def _usual_steps(frame: np.ndarray) -> np.ndarray | float:
    """The usual step between neighbours. Each row has its own, so that the cut does not matter."""
    if frame.shape[1] == 1:
        return 0.0
    return np.median(abs(np.diff(frame, axis=1)), axis=1, keepdims=True)
