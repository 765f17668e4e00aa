"""The matrix of the lengths of arbitrary rays in the cells of a grid, built block by block where it is used."""

from functools import partial
from itertools import pairwise
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_checks import finite_array
from dtomo.array_types import ShapeLike
from dtomo.blocks.space import edges_by_size
from dtomo.errors import DtomoError, positive_number, shape_of, whole_number
from dtomo.kernels.siddon import line_lengths
from dtomo.operators.matrix import Matrix, with_meaning
from dtomo.operators.matrix_cuts import LEAST_BLOCK_ENTRIES
from dtomo.operators.tiles import Tile


def line_length_matrix(
    starts: ArrayLike,
    ends: ArrayLike,
    image_shape: ShapeLike,
    cell_size: ArrayLike = 1.0,
    block_rows: int | None = None,
    rays_per_view: int | None = None,
) -> Matrix:
    """Points are (x, y) or (x, y, z), with the origin in the middle of the grid and y falling with the row."""
    shape = shape_of("image_shape", image_shape, (2, 3))
    starts, ends = _checked_rays(starts, ends, len(shape))
    cell = _checked_cell(cell_size, len(shape))
    starts = _in_array_coordinates(starts, shape, cell)
    ends = _in_array_coordinates(ends, shape, cell)

    if block_rows is None:
        block_rows = max(1, LEAST_BLOCK_ENTRIES // sum(shape))  # no ray meets more cells than that sum
    edges = edges_by_size(len(starts), whole_number("block_rows", block_rows))
    tiles = []
    for row, (start, stop) in enumerate(pairwise(edges)):
        estimated_entries = (stop - start) * max(shape)
        build = partial(line_lengths, starts[start:stop], ends[start:stop], shape, cell)
        tiles.append(Tile(row, 0, estimated_entries, build))
    matrix = Matrix(edges, (0, prod(shape)), tuple(tiles), "float64")
    return with_meaning(matrix, rays_per_view, shape)


def _checked_rays(starts: ArrayLike, ends: ArrayLike, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Both as (ray, axis). One point may serve all rays."""
    starts = finite_array("starts", starts)
    ends = finite_array("ends", ends)
    try:
        starts, ends = np.broadcast_arrays(np.atleast_2d(starts), ends)
        fits = starts.ndim == 2 and starts.shape[1] == axes and len(starts) > 0
    except ValueError:
        fits = False
    if not fits:
        raise DtomoError(f"starts and ends must have the shape (rays, {axes}), not {starts.shape} and {ends.shape}.")
    return starts, ends


def _checked_cell(cell_size: ArrayLike, axes: int) -> np.ndarray:
    if np.size(cell_size) not in (1, axes):
        raise DtomoError(f"cell_size must be one number, or one for each axis of image_shape, not {cell_size!r}.")
    sizes = np.broadcast_to(cell_size, axes).tolist()
    return np.array([positive_number("cell_size", size) for size in sizes])


def _in_array_coordinates(points: np.ndarray, shape: tuple[int, ...], cell: np.ndarray) -> np.ndarray:
    """Points of (x, y, z) about the middle, as (z, y, x) in cells from the first corner."""
    signs = [1, -1, 1][-len(shape) :]  # y falls as the row rises
    return points[:, ::-1] / cell * signs + np.array(shape) / 2
