"""Resampling frames: by binning, and by cubic interpolation, since linear interpolation would blur the edges."""

import numpy as np

TAPS = (-1, 0, 1, 2)  # from the pixel at or before a place

Taps = list[tuple[np.ndarray, np.ndarray]]  # for each tap, the pixel that it takes for each place, and its weight


def cubic_taps(places: np.ndarray, length: int) -> Taps:
    """Keys's (1981) weights, along a line of `length` pixels. Beyond its ends, the line keeps its last values."""
    places = np.clip(places, 0, length - 1)
    before = places.astype(np.intp)
    t = (places - before).astype(np.float32)
    weights = (
        -0.5 * t * (1 - t) ** 2,
        1 + t * t * (1.5 * t - 2.5),
        t * (0.5 + t * (2 - 1.5 * t)),
        -0.5 * t * t * (1 - t),
    )
    return [(np.clip(before + tap, 0, length - 1), weight) for tap, weight in zip(TAPS, weights, strict=True)]


def moved_back(frame: np.ndarray, down: float, across: float) -> np.ndarray:
    """What lies so far `down` and `across` from each pixel of the frame."""
    if down:
        frame = _moved_up(frame, down)
    if across:
        frame = _moved_up(frame.T, across).T
    return frame


def _moved_up(frame: np.ndarray, by: float) -> np.ndarray:
    result = np.zeros_like(frame)
    for rows, weight in cubic_taps(np.arange(len(frame)) + by, len(frame)):
        result += frame[rows] * weight[:, None]
    return result


def binned(values: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """The means of so many rows and columns of (view, row, column). What does not fill a last bin is dropped."""
    if factors == (1, 1):
        return values
    views, rows, columns = values.shape
    row_factor, column_factor = factors
    whole_bins = values[:, : rows - rows % row_factor, : columns - columns % column_factor]
    bins = whole_bins.reshape(views, rows // row_factor, row_factor, columns // column_factor, column_factor)
    return bins.mean(axis=(2, 4))
