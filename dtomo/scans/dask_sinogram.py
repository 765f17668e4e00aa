"""A scan's corrected blocks as one lazy Dask array."""

from operator import itemgetter

import dask.array as da

from dtomo.blocks import Space, Vector
from dtomo.blocks.dask_arrays import array_of
from dtomo.blocks.nodes import Node, lazy
from dtomo.blocks.space import edges_by_size
from dtomo.scans.corrections.broad_stripes import Rotation
from dtomo.scans.corrections.stripes import remove_stripes


def sinogram_of(blocks: list[Node], shape: tuple[int, ...], piece: tuple[int, int]) -> da.Array:
    """Each block stands for the line integrals of a `piece` of (view, row), and its count of repaired pixels."""
    views, rows, columns = shape
    piece_views, piece_rows = piece
    space = Space(shape, (edges_by_size(views, piece_views), edges_by_size(rows, piece_rows), (0, columns)))
    line_integrals = [lazy(itemgetter(0), block) for block in blocks]
    return array_of(Vector(space, line_integrals))


def without_stripes(sinogram: da.Array, rotation: Rotation | None, budget: int) -> da.Array:
    """Stripes are told from all views of a row, so the array is cut anew, into chunks of about `budget` bytes."""
    views, _, columns = sinogram.shape
    rows = max(1, budget // (sinogram.dtype.itemsize * views * columns))
    by_rows = sinogram.rechunk((-1, rows, -1))
    return by_rows.map_blocks(remove_stripes, rotation=rotation, dtype=sinogram.dtype, meta=sinogram._meta)
