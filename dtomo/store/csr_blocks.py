"""A sparse matrix as a grid of CSR blocks. Blocks without entries are not stored."""

from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray

ARRAYS = ("data", "indices", "indptr")


def block_location(store: str, row: int, column: int) -> str:
    return f"{store}/block-{row}-{column}"


def write_block(location: str, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> None:
    """`indices` count from the block's first column."""
    files.write_json(f"{location}/zarr.json", {"zarr_format": 3, "node_type": "group"})
    for name, values in zip(ARRAYS, (data, indices, indptr), strict=True):
        StoredArray.create(f"{location}/{name}", values.shape, values.dtype, piece=values.shape, checksum=True)[:] = (
            values
        )


def read_block(location: str, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three arrays, checked so that no kernel can be led outside an array."""
    data, indices, indptr = (StoredArray(f"{location}/{name}")[:] for name in ARRAYS)
    if data.ndim != 1 or indices.shape != data.shape or indices.dtype.kind not in "iu":
        raise DtomoError(f"{location} is damaged: data of shape {data.shape} and indices of shape {indices.shape}.")
    rising = indptr.shape == (rows + 1,) and indptr.dtype.kind in "iu" and (indptr[1:] >= indptr[:-1]).all()
    if not rising or indptr[0] != 0 or indptr[-1] != len(data):
        raise DtomoError(f"{location}/indptr is damaged: it must rise from 0 to {len(data)} over {rows} rows.")
    if len(indices) and not 0 <= indices.min() <= indices.max() < columns:
        place = int(np.flatnonzero((indices < 0) | (indices >= columns))[0])
        raise DtomoError(
            f"{location}/indices is damaged: entry {place} has the column index {indices[place]}, "
            f"which is out of range for {columns} columns."
        )
    if not np.isfinite(data).all():
        raise DtomoError(f"{location}/data holds {np.count_nonzero(~np.isfinite(data))} values that are not finite.")
    return data, indices, indptr


def read_layout(store: str) -> dict[str, Any]:
    """The header, checked: shape, dtype, row_edges, column_edges, blocks, and what the rows and columns mean."""
    layout = header.read(store, "matrix")
    try:
        cuts = layout["row_edges"], layout["column_edges"]
        sound = layout["dtype"] in ("float32", "float64") and all(
            edges[0] == 0 and edges[-1] == length and (np.diff(edges) > 0).all()
            for edges, length in zip(cuts, layout["shape"], strict=True)
        )
        sound = sound and all(0 <= i < len(cuts[0]) - 1 and 0 <= j < len(cuts[1]) - 1 for i, j, _ in layout["blocks"])
    except (KeyError, TypeError, ValueError, IndexError):
        sound = False
    if not sound:
        raise DtomoError(f"{store}/zarr.json is damaged: its blocks do not tile a matrix of its shape.")
    return layout
