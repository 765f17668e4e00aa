"""Pixels that are dead, not finite or not above the dark. Their repair reaches along a row."""

from dataclasses import dataclass

import numpy as np

from dtomo.scans.corrections.correction import Block, Correction

LARGEST_TRANSMISSION = 1e4


@dataclass(frozen=True, eq=False)
class DeadPixels(Correction):
    """Pixels of the file that carry no signal in any view. They are kept as runs along the rows, which are few."""

    rows: np.ndarray  # of each run, in rising order
    starts: np.ndarray
    stops: np.ndarray
    width: int

    @classmethod
    def of(cls, is_dead: np.ndarray, first_row: int = 0) -> "DeadPixels":
        steps = np.diff(np.pad(is_dead, ((0, 0), (1, 1))).view(np.int8), axis=1)
        rows, starts = np.nonzero(steps == 1)
        _, stops = np.nonzero(steps == -1)
        return cls(rows + first_row, starts, stops, is_dead.shape[1])

    def apply(self, block: Block) -> None:
        """Mark them, so that they are repaired with the other bad pixels."""
        block.values[:, self.mask(block.rows)] = np.nan

    def only(self, is_kept: np.ndarray) -> "DeadPixels":
        """The runs for which `is_kept` is true."""
        return DeadPixels(self.rows[is_kept], self.starts[is_kept], self.stops[is_kept], self.width)

    def mask(self, rows: slice) -> np.ndarray:
        """(row, column), and true where the pixel is dead."""
        runs = self.only((rows.start <= self.rows) & (self.rows < rows.stop))
        steps = np.zeros((rows.stop - rows.start, self.width + 1), np.int8)
        steps[runs.rows - rows.start, runs.starts] = 1
        steps[runs.rows - rows.start, runs.stops] = -1
        return steps.cumsum(axis=1, dtype=np.int8)[:, :-1].view(bool)


def in_transmission(transmission: np.ndarray) -> np.ndarray:
    """Which pixels have no logarithm, or one that cannot be believed. NaN fails both tests, and so is among them."""
    if transmission.size and transmission.min() > 0 and transmission.max() < LARGEST_TRANSMISSION:  # quicker to tell
        return np.zeros(transmission.shape, bool)
    is_good = (transmission > 0) & (transmission < LARGEST_TRANSMISSION)
    return ~is_good


def repair(values: np.ndarray, bad: np.ndarray, otherwise: float) -> None:
    """Replace `bad` pixels, in place, from the nearest good ones in their row. A row with none becomes `otherwise`."""
    rows = values.reshape(-1, values.shape[-1])
    bad_in_rows = bad.reshape(-1, bad.shape[-1])
    columns = np.arange(rows.shape[1])
    for row in np.flatnonzero(bad_in_rows.any(axis=1)):
        is_bad = bad_in_rows[row]
        is_good = ~is_bad
        if is_good.any():
            rows[row, is_bad] = np.interp(columns[is_bad], columns[is_good], rows[row, is_good])
        else:
            rows[row] = otherwise
