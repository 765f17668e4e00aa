"""Bringing arrays into the layout that kernels want: the lanes last, and a whole number of vectors wide."""

from collections.abc import Callable

import numpy as np

from dtomo import recycling
from dtomo.kernels.compiling import kernel
from dtomo.kernels.lanes import LaneShape, lanes_for

TILE = 64
_WORTH_COMPILING = 1 << 21  # elements
_SHORTEST_TILED_AXIS = 4


def swap_last_axes(array: np.ndarray) -> np.ndarray:
    """(a, b, c) as a contiguous (a, c, b), in tiles: NumPy's own copy misses the cache at every element."""
    if array.size < _WORTH_COMPILING or min(array.shape[1:]) < _SHORTEST_TILED_AXIS:
        return np.ascontiguousarray(array.swapaxes(1, 2))
    planes, rows, columns = array.shape
    swapped = recycling.empty((planes, columns, rows), array.dtype)
    _swap(swapped, np.ascontiguousarray(array))
    return swapped


def warm_up() -> None:
    """Numba sets up its runtime for its first kernel."""
    _swap(np.empty((1, 1, 1), np.float32), np.zeros((1, 1, 1), np.float32))


@kernel
def _swap(target: np.ndarray, source: np.ndarray) -> None:
    planes, rows, columns = source.shape
    tile = np.empty((TILE, TILE + 1), source.dtype)  # a stride that is a power of two would thrash the cache
    for plane in range(planes):
        for top in range(0, rows, TILE):
            for left in range(0, columns, TILE):
                tile_rows = min(TILE, rows - top)
                tile_columns = min(TILE, columns - left)
                for row in range(tile_rows):
                    line_in = source[plane, top + row, left:]
                    for column in range(tile_columns):
                        tile[row, column] = line_in[column]
                for column in range(tile_columns):
                    line_out = target[plane, left + column, top:]
                    for row in range(tile_rows):
                        line_out[row] = tile[row, column]


def padded_lanes(array: np.ndarray, width: int) -> np.ndarray:
    """A contiguous array whose last axis is filled up with zeros to a multiple of `width`."""
    missing = -array.shape[-1] % width
    if not missing:
        return np.ascontiguousarray(array)
    other_axes = [(0, 0)] * (array.ndim - 1)
    return np.pad(array, [*other_axes, (0, missing)])


def by_lane_groups(apply: Callable[[np.ndarray, LaneShape], np.ndarray], array: np.ndarray) -> np.ndarray:
    """`apply(group, lanes)` for one vector's worth of the last axis at a time."""
    count = array.shape[-1]
    lanes = lanes_for(count, array.dtype)
    width = len(lanes)
    parts = []
    for first in range(0, count, width):
        group = array[..., first : first + width]
        parts.append(apply(padded_lanes(group, width), lanes))
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    return np.ascontiguousarray(joined[..., :count])
