"""The length of each ray inside each cell of a grid (Siddon, 1985), in two or three dimensions."""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import kernel
from dtomo.kernels.sparse import Rows


def line_lengths(starts: np.ndarray, ends: np.ndarray, shape: tuple[int, ...], cell: np.ndarray) -> Rows:
    """Rays run from `starts` to `ends`, in array coordinates in which cell i spans i to i + 1."""
    starts, ends = (np.array(points, np.float64, order="C") for points in (starts, ends))
    data, indices, indptr = _line_lengths(starts, ends, np.array(shape, np.int64), np.array(cell, np.float64))
    return Rows(data, indices, indptr, int(np.prod(shape, dtype=np.int64)))


@kernel
def _line_lengths(starts: Any, ends: Any, shape: Any, cell: Any) -> Any:
    rays, axes = starts.shape
    room = rays * (shape.sum() + 1)
    data, indices, indptr = np.empty(room), np.empty(room, np.int64), np.zeros(rays + 1, np.int64)
    crossing, plane, count = np.empty(axes), np.empty(axes), 0
    for ray in range(rays):
        start, step = starts[ray], ends[ray] - starts[ray]
        length = np.sqrt(((step * cell) ** 2).sum())
        enters, leaves = 0.0, 1.0
        for a in range(axes):
            if step[a] != 0:
                low, high = -start[a] / step[a], (shape[a] - start[a]) / step[a]
                enters, leaves = max(enters, min(low, high)), min(leaves, max(low, high))
            elif not 0 <= start[a] < shape[a]:  # a ray along a border belongs to the cell after it
                leaves = -1.0
        for a in range(axes):
            position = start[a] + enters * step[a]
            plane[a] = np.floor(position) + 1 if step[a] > 0 else np.ceil(position) - 1
            crossing[a] = (plane[a] - start[a]) / step[a] if step[a] != 0 else np.inf
        while enters < leaves:
            axis = crossing.argmin()
            until = min(crossing[axis], leaves)
            if (until - enters) * length > 1e-10 * cell.min():  # less is rounding at a corner
                index = 0
                for a in range(axes):
                    middle = int(np.floor(start[a] + (enters + until) / 2 * step[a]))
                    index = index * shape[a] + min(max(middle, 0), shape[a] - 1)
                data[count], indices[count] = (until - enters) * length, index
                count += 1
            enters = max(enters, until)
            plane[axis] += np.sign(step[axis])
            crossing[axis] = (plane[axis] - start[axis]) / step[axis]
        indptr[ray + 1] = count
    return data[:count].copy(), indices[:count], indptr
