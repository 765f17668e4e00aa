"""Opening a stored matrix, and writing any operator as one."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.space import Edges, edges_by_size
from dtomo.kernels.sparse import Rows
from dtomo.operators.linear_operator import Operator, RowBlock
from dtomo.operators.matrix import Matrix, with_meaning
from dtomo.operators.matrix_cuts import BLOCK_COLUMNS
from dtomo.operators.tiles import InStore, Tile, split_columns
from dtomo.store import csr_blocks, drafts, header, outputs, replacing
from dtomo.store.drafts import Draft


def open_store(location: str) -> Matrix:
    """The matrix in a store. Only its header is read."""
    replacing.settle(location)
    layout = csr_blocks.read_layout(location)
    row_edges = tuple(layout["row_edges"])
    column_edges = tuple(layout["column_edges"])
    tiles = []
    for row, column, entries in layout["blocks"]:
        height = row_edges[row + 1] - row_edges[row]
        width = column_edges[column + 1] - column_edges[column]
        load = InStore(csr_blocks.block_location(location, row, column), (height, width))
        tiles.append(Tile(row, column, entries, load))
    matrix = Matrix(row_edges, column_edges, tuple(tiles), layout["dtype"], location=location)
    matrix = with_meaning(matrix, layout.get("rays_per_view"), layout.get("image_shape"))
    if ranks := layout.get("view_ranks"):
        matrix = replace(matrix, ranks=np.array(ranks))
    return matrix


def write_store(A: Operator, location: str, executor: Executor, store: str) -> None:
    """Every row block is built and written by a task of its own. `location` is `store`, or lies inside it."""
    m, n = A.shape
    blocks = A.row_blocks()
    is_cut_by_columns = len(A.domain.shape) == 1 and len(A.domain.homes) > 1
    column_edges = A.domain.edges[0] if is_cut_by_columns else edges_by_size(n, BLOCK_COLUMNS)
    ranks = A.view_ranks
    if ranks is not None and (np.diff(ranks) > 0).all():
        ranks = None  # the views are in order

    header.write(location, "matrix", complete=False)
    outputs.clear(location)
    with drafts.opened(store) as draft:
        arguments = location, draft, column_edges, A.dtype.name
        written = executor.map(_write_row, enumerate(blocks), *arguments, name="write_matrix")
    header.write(
        location,
        "matrix",
        complete=True,
        shape=[m, n],
        dtype=A.dtype.name,
        row_edges=[0, *accumulate(block.length for block in blocks)],
        column_edges=column_edges,
        blocks=[tile for row in written for tile in row],
        rays_per_view=m // A.views if A.views < m else None,
        view_ranks=None if ranks is None else ranks.tolist(),
        image_shape=A.image_shape if len(A.image_shape) > 1 else None,
    )


def _write_row(
    numbered: tuple[int, RowBlock], location: str, draft: Draft, edges: Edges, dtype: str
) -> list[list[int]]:
    """Returns the row, the column and the number of entries of each tile that it wrote."""
    row, block = numbered
    written = []
    rows = block.build()
    in_order = Rows.of(rows.to_scipy().sorted_indices())  # which tiles need
    for column, part in split_columns(in_order, edges).items():
        data = part.data.astype(dtype, copy=False)
        tile = csr_blocks.CsrBlock(data, part.indices, part.indptr)
        csr_blocks.write_block(csr_blocks.block_location(location, row, column), tile, draft)
        written.append([row, column, len(data)])
    return written
