"""Turning frames upright, where the rotation axis leans in the detector's plane.

Only an upright axis lets a row face a slice, which the fast kernels count on. A band of upright rows needs a
somewhat wider band of the file's, and never the whole frame.
"""

from dataclasses import dataclass
from math import ceil, cos, floor, radians, sin, tan
from typing import TypeVar

import numpy as np

from dtomo.scans.corrections.cubic import TAPS, Taps, cubic_taps

BAND_PIXELS = 1 << 15  # are resampled at once, so that their weights stay in the cache

Place = TypeVar("Place", float, np.ndarray)


@dataclass(frozen=True)
class Roll:
    """In the file the axis's column grows by tan(`degrees`) a row. Frames turn about the middle of `pivot_row`."""

    degrees: float
    frame_shape: tuple[int, ...]
    pivot_row: float

    @property
    def reach(self) -> int:
        """How many rows of the file an upright row crosses to either side of its middle."""
        return ceil(self.frame_shape[1] / 2 * abs(sin(radians(self.degrees)))) + max(TAPS)

    def rows_for(self, rows: slice) -> slice:
        """The rows of the file that some upright rows are made from."""
        height = self.frame_shape[0]
        first = floor(self._row_at_the_middle(rows.start)) - self.reach
        last = ceil(self._row_at_the_middle(rows.stop - 1)) + self.reach
        return slice(min(max(0, first), height - 1), max(1, min(height, last + 1)))

    def upright(self, values: np.ndarray, rows_read: slice, rows: slice) -> np.ndarray:
        """These `rows` of the upright frames, from `values`, which hold the `rows_read` of the file.

        Each row is first moved sideways, and then each column up or down. What lies above or below the frame is so
        continued along the axis.
        """
        angle = radians(self.degrees)
        height, width = self.frame_shape
        middle = (width - 1) / 2
        across = np.arange(width) - middle
        band_rows = max(1, BAND_PIXELS // width)

        sheared = np.empty_like(values)
        for start in range(0, values.shape[1], band_rows):
            band = np.arange(start, min(start + band_rows, values.shape[1]))[:, None]
            columns = middle + across / cos(angle) + (rows_read.start + band - self.pivot_row) * tan(angle)
            taps = [(band * width + column, weight) for column, weight in cubic_taps(columns, width)]
            _gather(values, taps, out=sheared[:, start : start + band_rows])

        result = np.empty((len(values), rows.stop - rows.start, width), values.dtype)
        for start in range(0, result.shape[1], band_rows):
            band = rows.start + np.arange(start, min(start + band_rows, result.shape[1]))[:, None]
            file_rows = self._row_at_the_middle(band) - across * sin(angle)
            taps = cubic_taps(file_rows, height)
            taps = [((row - rows_read.start) * width + np.arange(width), weight) for row, weight in taps]
            _gather(sheared, taps, out=result[:, start : start + band_rows])
        return result

    def upright_marks(self, marks: np.ndarray, rows_read: slice, rows: slice) -> np.ndarray:
        """As `upright`, for pixels that are marked true. Each is taken from the nearest one in the file."""
        angle = radians(self.degrees)
        height, width = self.frame_shape
        if not marks.any():
            return np.zeros((len(marks), rows.stop - rows.start, width), bool)
        middle = (width - 1) / 2
        across = np.arange(width) - middle
        band = np.arange(rows.start, rows.stop)[:, None]
        file_rows = np.clip(self._row_at_the_middle(band) - across * sin(angle), 0, height - 1)
        columns = np.clip(middle + across / cos(angle) + (file_rows - self.pivot_row) * tan(angle), 0, width - 1)
        return marks[:, np.rint(file_rows).astype(int) - rows_read.start, np.rint(columns).astype(int)]

    def _row_at_the_middle(self, row: Place) -> Place:
        """The row of the file in which an upright row has its middle."""
        return self.pivot_row + (row - self.pivot_row) * cos(radians(self.degrees))


def _gather(frames: np.ndarray, taps: Taps, out: np.ndarray) -> None:
    """For each frame, the weighted sum of the pixels that the taps number row by row."""
    for frame, band in zip(frames, out, strict=True):
        band[:] = sum(frame.take(pixels) * weight for pixels, weight in taps)
