"""A scan's corrected blocks as one lazy Dask array."""

from collections.abc import Callable
from operator import itemgetter

import dask.array as da
import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.dask_arrays import array_of
from dtomo.blocks.nodes import Node, lazy
from dtomo.blocks.space import edges_by_size


def sinogram_of(blocks: list[Node], shape: tuple[int, ...], piece: tuple[int, int]) -> da.Array:
    """Each block stands for the line integrals of a `piece` of (view, row), and its count of repaired pixels."""
    views, rows, columns = shape
    piece_views, piece_rows = piece
    space = Space(shape, (edges_by_size(views, piece_views), edges_by_size(rows, piece_rows), (0, columns)))
    line_integrals = [lazy(itemgetter(0), block) for block in blocks]
    return array_of(Vector(space, line_integrals))


def by_rows(correct: Callable[[np.ndarray], np.ndarray], sinogram: da.Array, budget: int) -> da.Array:
    """`correct`, applied to chunks of about `budget` bytes that each hold all views of some rows."""
    views, _, columns = sinogram.shape
    rows = max(1, budget // (sinogram.dtype.itemsize * views * columns))
    return sinogram.rechunk((-1, rows, -1)).map_blocks(correct, dtype=sinogram.dtype, meta=sinogram._meta)
