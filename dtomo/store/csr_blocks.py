"""A sparse matrix as a grid of CSR blocks. Blocks without entries are not stored."""

import json
from typing import NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from dtomo.errors import DtomoError
from dtomo.store import header
from dtomo.store.arrays import StoredArray, write_whole
from dtomo.store.drafts import Draft


class CsrBlock(NamedTuple):
    """The fields are the names of the stored arrays."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray


class MatrixLayout(TypedDict):
    """What a matrix's header says of it."""

    shape: list[int]
    dtype: str
    row_edges: list[int]
    column_edges: list[int]
    blocks: list[list[int]]  # for each stored block: its row and column in the grid, and its number of entries
    rays_per_view: NotRequired[int | None]
    view_ranks: NotRequired[list[int] | None]
    image_shape: NotRequired[list[int] | None]


def block_location(store: str, row: int, column: int) -> str:
    return f"{store}/block-{row}-{column}"


def write_block(location: str, block: CsrBlock, draft: Draft) -> None:
    """The block's `indices` count from its first column."""
    draft.write(f"{location}/zarr.json", json.dumps({"zarr_format": 3, "node_type": "group"}).encode())
    for name, values in block._asdict().items():
        write_whole(f"{location}/{name}", values, draft)


def read_block(location: str, rows: int, columns: int) -> CsrBlock:
    """The three arrays, checked so that no kernel can be led outside an array."""
    data, indices, indptr = (StoredArray(f"{location}/{name}")[:] for name in CsrBlock._fields)
    if data.ndim != 1 or indices.shape != data.shape or not _holds_integers(indices):
        raise DtomoError(f"{location} is damaged: data of shape {data.shape} and indices of shape {indices.shape}.")
    if not _is_sound_indptr(indptr, rows, len(data)):
        raise DtomoError(f"{location}/indptr is damaged: it must rise from 0 to {len(data)} over {rows} rows.")
    if len(indices) and not 0 <= indices.min() <= indices.max() < columns:
        place = int(np.flatnonzero((indices < 0) | (indices >= columns))[0])
        raise DtomoError(
            f"{location}/indices is damaged: entry {place} has the column index {indices[place]}, "
            f"which is out of range for {columns} columns."
        )
    if not np.isfinite(data).all():
        raise DtomoError(f"{location}/data holds {np.count_nonzero(~np.isfinite(data))} values that are not finite.")
    return CsrBlock(data, indices, indptr)


def _holds_integers(array: np.ndarray) -> bool:
    return array.dtype.kind in "iu"


def _is_sound_indptr(indptr: np.ndarray, rows: int, entries: int) -> bool:
    if indptr.shape != (rows + 1,) or not _holds_integers(indptr):
        return False
    never_falls = (indptr[1:] >= indptr[:-1]).all()  # not by np.diff, which wraps round for unsigned integers
    return bool(never_falls and indptr[0] == 0 and indptr[-1] == entries)


def read_layout(store: str) -> MatrixLayout:
    """The header, checked: shape, dtype, row_edges, column_edges, blocks, and what the rows and columns mean."""
    layout = cast(MatrixLayout, header.read(store, "matrix"))
    try:
        sound = _is_sound_layout(layout)
    except (KeyError, TypeError, ValueError, IndexError):  # a damaged header may hold anything
        sound = False
    if not sound:
        raise DtomoError(f"{store}/zarr.json is damaged: its blocks do not tile a matrix of its shape.")
    return layout


def _is_sound_layout(layout: MatrixLayout) -> bool:
    if layout["dtype"] not in ("float32", "float64"):
        return False
    rows, columns = layout["shape"]
    if not _rises_to(layout["row_edges"], rows) or not _rises_to(layout["column_edges"], columns):
        return False
    block_rows = len(layout["row_edges"]) - 1
    block_columns = len(layout["column_edges"]) - 1
    return all(0 <= row < block_rows and 0 <= column < block_columns for row, column, _ in layout["blocks"])


def _rises_to(edges: list[int], length: int) -> bool:
    return edges[0] == 0 and edges[-1] == length and bool((np.diff(edges) > 0).all())
