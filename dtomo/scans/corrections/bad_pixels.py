"""Pixels that are dead, not finite or not above the dark. Their repair reaches along a row."""

import numpy as np

LARGEST_TRANSMISSION = 1e4


def in_transmission(transmission: np.ndarray) -> np.ndarray:
    """Which pixels have no logarithm, or one that cannot be believed. NaN fails both tests, and so is among them."""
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
