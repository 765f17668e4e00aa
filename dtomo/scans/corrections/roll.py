"""Turning frames upright, where the rotation axis leans in the detector's plane.

Only an upright axis lets a row face a slice, which the fast kernels count on. A band of upright rows needs a
somewhat wider band of the file's, and never the whole frame.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, cos, floor, radians, sin, tan
from typing import Self, TypeVar

import numpy as np

from dtomo.geometry import Geometry
from dtomo.scans.corrections.correction import Block, Correction
from dtomo.scans.corrections.resampling import TAPS, Taps, cubic_taps

BAND_PIXELS = 1 << 15  # are resampled at once, so that their weights stay in the cache

Place = TypeVar("Place", float, np.ndarray)


@dataclass(frozen=True)
class Roll(Correction):
    """Undoes a roll, by which the axis's column grows tan(`degrees`) a row. Frames turn about `pivot_row`."""

    degrees: float
    frame_shape: tuple[int, ...]
    pivot_row: float
    is_given: bool = False  # by the user, and neither stated by a header nor found

    fingerprint_if_absent = {"roll": None}

    @classmethod
    def of(cls, degrees: float, geometry: Geometry, *, is_given: bool = False) -> Self:
        """A cone's frames turn about the row that is level with the source, which so stays where it is."""
        return cls(degrees, geometry.detector_shape, geometry.center_row, is_given)

    def apply(self, block: Block) -> None:
        if self.degrees:
            block.values = self.upright(block.values, block.rows, block.wanted_rows)
            block.is_repaired = self.upright_marks(block.is_repaired, block.rows, block.wanted_rows)
            block.rows = block.wanted_rows

    def reach(self, rows: slice, height: int) -> slice:
        if not self.degrees:
            return rows
        rows_crossed = ceil(self.frame_shape[1] / 2 * abs(sin(radians(self.degrees)))) + max(TAPS)  # to either side
        first = floor(self._row_at_the_middle(rows.start)) - rows_crossed
        last = ceil(self._row_at_the_middle(rows.stop - 1)) + rows_crossed
        return slice(min(max(0, first), height - 1), max(1, min(height, last + 1)))

    def fingerprint(self) -> Mapping[str, object]:
        return {"roll": self.degrees if self.is_given else None}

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
        """The upright form of pixels that are marked true. Each is taken from the nearest one in the file."""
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
