"""Averaging neighbouring pixels."""

import numpy as np


def binned(values: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """`factors`, of the rows and of the columns, must divide their numbers."""
    if factors == (1, 1):
        return values
    views, rows, columns = values.shape
    row_factor, column_factor = factors
    bins = values.reshape(views, rows // row_factor, row_factor, columns // column_factor, column_factor)
    return bins.mean(axis=(2, 4))
