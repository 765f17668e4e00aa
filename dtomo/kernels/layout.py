"""Bringing arrays into the layout that kernels want: the lanes last, and a whole number of vectors wide."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dtomo.kernels.compiling import kernel
from dtomo.kernels.lanes import lanes_for

TILE = 64
_WORTH_COMPILING = 1 << 21


def swap_last_axes(array: np.ndarray) -> np.ndarray:
    """(a, b, c) as a contiguous (a, c, b), in tiles: NumPy's own copy misses the cache at every element."""
    if array.size < _WORTH_COMPILING or min(array.shape[1:]) < 4:
        return np.ascontiguousarray(array.swapaxes(1, 2))
    swapped = np.empty((array.shape[0], array.shape[2], array.shape[1]), array.dtype)
    _swap(swapped, np.ascontiguousarray(array))
    return swapped


def warm_up() -> None:
    """Numba takes most of a second to set itself up for its first kernel."""
    _swap(np.empty((1, 1, 1), np.float32), np.zeros((1, 1, 1), np.float32))


@kernel
def _swap(target: Any, source: Any) -> None:
    count, rows, columns = source.shape
    tile = np.empty((TILE, TILE + 1), source.dtype)
    for plane in range(count):
        for top in range(0, rows, TILE):
            for left in range(0, columns, TILE):
                tall, broad = min(TILE, rows - top), min(TILE, columns - left)
                for row in range(tall):
                    line = source[plane, top + row, left:]
                    for column in range(broad):
                        tile[row, column] = line[column]
                for column in range(broad):
                    line_out = target[plane, left + column, top:]
                    for row in range(tall):
                        line_out[row] = tile[row, column]


def padded_lanes(array: np.ndarray, width: int) -> np.ndarray:
    """A contiguous array whose last axis is filled up with zeros to a multiple of `width`."""
    missing = -array.shape[-1] % width
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)]) if missing else np.ascontiguousarray(array)


def by_lane_groups(apply: Callable[[np.ndarray, Any], np.ndarray], array: np.ndarray) -> np.ndarray:
    """`apply(group, lanes)` for one vector's worth of the last axis at a time."""
    count = array.shape[-1]
    lanes = lanes_for(count, array.dtype)
    groups = (array[..., first : first + len(lanes)] for first in range(0, count, len(lanes)))
    parts = [apply(padded_lanes(group, len(lanes)), lanes) for group in groups]
    return np.ascontiguousarray((parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1))[..., :count])
