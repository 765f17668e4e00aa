"""Cubic interpolation between the pixels of a frame. Linear interpolation would blur the edges."""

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
