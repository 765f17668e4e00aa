"""The length of each ray inside each cell of a grid (Siddon, 1985), in two or three dimensions."""

import numpy as np

from dtomo.kernels.compiling import kernel
from dtomo.kernels.sparse import CsrArrays, Rows

SHORTEST_PIECE = 1e-10  # of a cell's shortest side. Less is rounding at a corner.


def line_lengths(starts: np.ndarray, ends: np.ndarray, shape: tuple[int, ...], cell: np.ndarray) -> Rows:
    """Rays run from `starts` to `ends`, in array coordinates in which cell i spans i to i + 1."""
    data, indices, indptr = _line_lengths(
        np.array(starts, np.float64, order="C"),
        np.array(ends, np.float64, order="C"),
        np.array(shape, np.int64),
        np.array(cell, np.float64),
    )
    return Rows(data, indices, indptr, int(np.prod(shape, dtype=np.int64)))


@kernel
def _line_lengths(starts: np.ndarray, ends: np.ndarray, shape: np.ndarray, cell: np.ndarray) -> CsrArrays:
    """A ray is start + t · step, for t from 0 to 1. `enters`, `leaves`, `until` and `crossing` are values of t."""
    rays, axes = starts.shape
    most_entries = rays * (shape.sum() + 1)
    data = np.empty(most_entries)
    indices = np.empty(most_entries, np.int64)
    indptr = np.zeros(rays + 1, np.int64)
    crossing = np.empty(axes)  # along each axis, when the ray crosses its next plane between cells,
    plane = np.empty(axes)  # and which plane that is
    count = 0
    for ray in range(rays):
        start = starts[ray]
        step = ends[ray] - starts[ray]
        length = np.sqrt(((step * cell) ** 2).sum())

        # Clip the ray to the grid.
        enters = 0.0
        leaves = 1.0
        for a in range(axes):
            if step[a] != 0:
                at_low_side = -start[a] / step[a]
                at_high_side = (shape[a] - start[a]) / step[a]
                enters = max(enters, min(at_low_side, at_high_side))
                leaves = min(leaves, max(at_low_side, at_high_side))
            elif not 0 <= start[a] < shape[a]:  # a ray along a border belongs to the cell after it
                leaves = -1.0

        for a in range(axes):
            position = start[a] + enters * step[a]
            plane[a] = np.floor(position) + 1 if step[a] > 0 else np.ceil(position) - 1
            crossing[a] = (plane[a] - start[a]) / step[a] if step[a] != 0 else np.inf

        # Walk from each crossing to the nearest one ahead.
        while enters < leaves:
            axis = crossing.argmin()
            until = min(crossing[axis], leaves)
            piece = (until - enters) * length
            if piece > SHORTEST_PIECE * cell.min():
                # The middle of the piece names its cell, since its ends lie on borders.
                index = 0
                for a in range(axes):
                    middle = int(np.floor(start[a] + (enters + until) / 2 * step[a]))
                    index = index * shape[a] + min(max(middle, 0), shape[a] - 1)
                data[count] = piece
                indices[count] = index
                count += 1
            enters = max(enters, until)
            plane[axis] += np.sign(step[axis])
            crossing[axis] = (plane[axis] - start[axis]) / step[axis]
        indptr[ray + 1] = count
    return data[:count].copy(), indices[:count], indptr
