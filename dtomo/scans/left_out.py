"""The rays that a fit leaves out, because their values are filled in and not measured."""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import Region
from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.scan import Scan

NARROWEST_GAP = 3  # columns. Across fewer, the line between the neighbours is as good as a measurement.
# What was measured in those rays is gone. What stands in for it keeps a little weight, since with none at all the
# volume is free there, and shows streaks or a ring.
LEFT_OUT = 0.25
VIEW_LEFT_OUT = 0.5  # its stand-in follows the edges, and is nearer to the truth
VIEW_LEFT_TO_A_PRIOR = 0.03  # total variation fills a gap in the angles better still

Box = list[int]  # of the sinogram: first row, end of the rows, first column, end of the columns


def dead_in_sinogram(scan: Scan, dead_pixels: DeadPixels) -> np.ndarray:
    """(row, column), and true where most of a pixel of the sinogram is dead."""
    rows, columns = scan.shape[1:]
    row_factor, column_factor = scan.binning
    rows_read = scan.rows_to_read(slice(0, rows))
    wanted = slice(scan.rows.start, scan.rows.stop)
    is_dead = dead_pixels.mask(wanted)
    if scan.roll.degrees:
        is_dead = scan.roll.upright_marks(dead_pixels.mask(rows_read)[None], rows_read, wanted)[0]
    bins = is_dead[:, scan.columns.start : scan.columns.stop].reshape(rows, row_factor, columns, column_factor)
    if scan.binning == (1, 1):
        return bins[:, 0, :, 0]
    return 2 * bins.sum(axis=(1, 3), dtype=np.int32) > row_factor * column_factor


def dead_boxes(scan: Scan) -> list[Box]:
    """The wide gaps of the detector. An alignment moves them from view to view, so then they are only filled."""
    dead_pixels = scan.correction(DeadPixels)
    if dead_pixels is None or scan.correction(Alignment):
        return []
    runs = DeadPixels.of(dead_in_sinogram(scan, dead_pixels))
    widths = runs.stops - runs.starts
    runs = runs.only((widths >= NARROWEST_GAP) & (widths < runs.width))
    boxes: list[Box] = []
    latest: dict[tuple[int, int], Box] = {}  # by its columns
    for row, start, stop in zip(runs.rows.tolist(), runs.starts.tolist(), runs.stops.tolist(), strict=True):
        above = latest.get((start, stop))
        if above is not None and above[1] == row:
            above[1] += 1
        else:
            latest[start, stop] = [row, row + 1, start, stop]
            boxes.append(latest[start, stop])
    return boxes


@dataclass(frozen=True)
class Trusted:
    """Reads like an array of the sinogram's shape, with the weight of each ray."""

    shape: tuple[int, ...]
    views: list[int]
    boxes: list[Box]
    view_weight: float = VIEW_LEFT_OUT

    dtype = np.dtype(np.float32)

    def __getitem__(self, region: Region) -> np.ndarray:
        view_part, row_part, column_part = (*region, slice(None), slice(None))[:3]
        of_views = np.ones(self.shape[0], self.dtype)
        of_views[self.views] = self.view_weight
        of_pixels = np.ones(self.shape[1:], self.dtype)
        for first_row, end_row, first_column, end_column in self.boxes:
            of_pixels[first_row:end_row, first_column:end_column] = LEFT_OUT
        return np.minimum(of_views[view_part, None, None], of_pixels[row_part, column_part])
