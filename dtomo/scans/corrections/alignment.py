"""Moving the frames back to where a steady stage would have put them. It needs whole frames."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction
from dtomo.scans.corrections.resampling import moved_back


@dataclass(frozen=True)
class Alignment(Correction):
    """`shifts` (view, 2) says how far each of the file's frames lies down and across from its place.

    `axis` is the column that the axis has in the aligned frames, if the alignment has shown that.
    """

    shifts: np.ndarray
    axis: float | None = None

    def apply(self, block: Block) -> None:
        for frame, (down, across) in zip(block.values, self.shifts[block.views], strict=True):
            frame[:] = moved_back(frame, down, across)

    def reach(self, rows: slice, height: int) -> slice:
        return slice(0, height)

    def fingerprint(self) -> Mapping[str, object]:
        """Nothing: the shifts follow from the file, whose digest says too whether the scan is aligned."""
        return {}

    def of_views(self, views: slice) -> Self:
        return replace(self, shifts=self.shifts[views])

    def about(self, axis: float, angles_deg: np.ndarray) -> "Alignment":
        """The alignment that puts the axis into another column."""
        if self.axis is None:
            return self
        shifts = self.shifts.copy()
        shifts[:, 1] += without_swing(np.full(len(shifts), self.axis - axis), angles_deg)
        return Alignment(shifts, axis)


def without_swing(across: np.ndarray, angles_deg: np.ndarray) -> np.ndarray:
    """Shifts that swing as a sine of the angle align nothing. They only move the object within its slices."""
    theta = np.radians(angles_deg)
    swings = np.stack([np.cos(theta), np.sin(theta)], axis=1)
    return across - swings @ np.linalg.lstsq(swings, across, rcond=None)[0]
