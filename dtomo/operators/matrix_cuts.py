"""Cutting a matrix into a grid of blocks: one that lies in memory, or one that has another grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, vstack

from dtomo.blocks.space import Edges, divide_up, edges_by_size, slices_between
from dtomo.kernels.sparse import Rows
from dtomo.operators.matrix import Matrix
from dtomo.operators.tiles import InMemory, Tile, split_columns

BLOCK_COLUMNS = 1 << 22
LEAST_BLOCK_ENTRIES = 1 << 22
MOST_BLOCK_ENTRIES = 1 << 25
# Each row block makes a whole partial sum of Aᵀ·r, so it should hold many entries for each column.
BLOCK_ENTRIES_A_COLUMN = 32


def cut_csr(matrix: csr_array, block_rows: int | None, block_columns: int | None) -> Matrix:
    """A clean CSR matrix as a grid of blocks in memory."""
    m, n = matrix.shape
    row_edges = edges_by_size(m, block_rows) if block_rows else _balanced_row_edges(matrix)
    column_edges = edges_by_size(n, block_columns or BLOCK_COLUMNS)
    tiles = []
    for row, (start, stop) in enumerate(pairwise(row_edges)):
        entries = slice(matrix.indptr[start], matrix.indptr[stop])
        indptr = matrix.indptr[start : stop + 1] - entries.start
        rows = Rows(matrix.data[entries], matrix.indices[entries], indptr, n)
        for column, part in split_columns(rows, column_edges).items():
            tiles.append(Tile(row, column, len(part.data), InMemory(part)))
    return Matrix(row_edges, column_edges, tuple(tiles), matrix.dtype.name)


def _balanced_row_edges(matrix: csr_array) -> Edges:
    """Row blocks with nearly equal numbers of entries."""
    m, n = matrix.shape
    block_entries = int(np.clip(BLOCK_ENTRIES_A_COLUMN * n, LEAST_BLOCK_ENTRIES, MOST_BLOCK_ENTRIES))
    count = max(divide_up(matrix.nnz, block_entries), 1)
    entries_before = np.arange(1, count) * matrix.nnz / count
    inner_edges = np.searchsorted(matrix.indptr, entries_before).tolist()
    return tuple(sorted({0, *inner_edges, m}))


def recut_matrix(matrix: Matrix, block_rows: int | None, block_columns: int | None) -> Matrix:
    """The same matrix in another grid, whose blocks each read the old ones that they overlap."""
    m, n = matrix.shape
    row_edges = edges_by_size(m, block_rows) if block_rows else matrix.row_edges
    column_edges = edges_by_size(n, block_columns) if block_columns else matrix.column_edges
    old_blocks = list(zip(matrix.row_blocks(), pairwise(matrix.row_edges), strict=True))
    column_spans = slices_between(column_edges)
    tiles = []
    for row, (start, stop) in enumerate(pairwise(row_edges)):
        overlaps = []
        for old, (old_start, old_stop) in old_blocks:
            if old_start < stop and start < old_stop:
                overlaps.append((old.build, slice(max(0, start - old_start), stop - old_start)))
        estimated_entries = matrix.entries * (stop - start) // m // len(column_spans)
        for column, span in enumerate(column_spans):
            tiles.append(Tile(row, column, estimated_entries, partial(_cut_out, overlaps, span)))
    return replace(matrix, row_edges=row_edges, column_edges=column_edges, tiles=tuple(tiles))


def _cut_out(overlaps: list[tuple[Callable[[], Rows], slice]], columns: slice) -> Rows:
    """A new block, from functions that build old row blocks and the rows that are wanted of each."""
    parts = [build().to_scipy()[rows][:, columns] for build, rows in overlaps]
    return Rows.of(vstack(parts, format="csr"))
