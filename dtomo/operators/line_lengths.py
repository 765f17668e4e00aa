"""The matrix of the lengths of arbitrary rays in the cells of a grid, built block by block where it is used."""

from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from dtomo.array_checks import finite_array
from dtomo.blocks.space import edges_by_size
from dtomo.errors import DtomoError, positive_number, shape_of, whole_number
from dtomo.kernels.siddon import line_lengths
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_sources import BLOCK_ENTRIES, with_meaning
from dtomo.operators.tiles import Tile


def line_length_matrix(
    starts: Any,
    ends: Any,
    image_shape: Any,
    cell_size: Any = 1.0,
    block_rows: int | None = None,
    rays_per_view: int | None = None,
) -> Matrix:
    """Points are (x, y) or (x, y, z), with the origin in the middle of the grid and y falling with the row."""
    shape = shape_of("image_shape", image_shape, (2, 3))
    starts, ends = finite_array("starts", starts), finite_array("ends", ends)
    try:
        starts, ends = np.broadcast_arrays(np.atleast_2d(starts), ends)
        fits = starts.ndim == 2 and starts.shape[1] == len(shape) and len(starts) > 0
    except ValueError:
        fits = False
    if not fits:
        raise DtomoError(
            f"starts and ends must have the shape (rays, {len(shape)}), not {starts.shape} and {ends.shape}."
        )
    if np.size(cell_size) not in (1, len(shape)):
        raise DtomoError(f"cell_size must be one number, or one for each axis of image_shape, not {cell_size!r}.")
    cell = np.array([positive_number("cell_size", size) for size in np.broadcast_to(cell_size, len(shape)).tolist()])
    starts, ends = (
        points[:, ::-1] / cell * [1, -1, 1][-len(shape) :] + np.array(shape) / 2 for points in (starts, ends)
    )
    size = max(1, BLOCK_ENTRIES[0] // sum(shape)) if block_rows is None else whole_number("block_rows", block_rows)
    edges = edges_by_size(len(starts), size)
    tiles = tuple(
        Tile(
            row,
            0,
            (stop - start) * max(shape),
            partial(line_lengths, starts[start:stop], ends[start:stop], shape, cell),
        )
        for row, (start, stop) in enumerate(pairwise(edges))
    )
    return with_meaning(Matrix(edges, (0, prod(shape)), tiles, "float64"), rays_per_view, shape)
