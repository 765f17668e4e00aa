"""One pass over a scan: each piece of the source is read once, corrected, and stored as part of the sinogram.

A piece is some views of many rows, and is one file. Its chunks are a few rows each, so that a slab reads only its own.
"""

from math import ceil
from typing import Any

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.space import Region, pieces_of
from dtomo.scans.corrections import remove_stripes
from dtomo.scans.lazy import corrected_blocks
from dtomo.scans.scan import Scan
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray

COPIES = 6  # of a piece, between reading it and writing it
PIECE_BYTES = 1 << 23, 1 << 28  # least and most
CHUNK_BYTES = 1 << 20


def piece_bytes(scan: Scan, room: int, threads: int) -> int:
    """As large as memory allows, for few files, but enough pieces for all threads."""
    return int(min(room // COPIES, np.clip(4 * np.prod(scan.shape, dtype=float) / (4 * threads), *PIECE_BYTES)))


def ingest(scan: Scan, scratch: str, executor: Executor, budget: int) -> dict[str, Any]:
    """Writes `scratch`/sinogram. Returns the number of pixels repaired, and each row's mean at its sides and peak."""
    store = f"{scratch}/sinogram"
    header.write(store, "sinogram", complete=False)
    piece = scan.piece(budget)
    regions = scan.regions(piece)
    first = _create(f"{scratch}/striped" if scan.remove_rings else f"{store}/0", scan.shape, piece)
    blocks = zip(corrected_blocks(scan, regions), regions, strict=True)
    reports = executor.fetch(lazy(_store, block, first, region, name="store") for block, region in blocks)
    if scan.remove_rings:
        rows = max(1, budget // (4 * scan.shape[0] * scan.shape[2]))
        second = _create(f"{store}/0", scan.shape, (scan.shape[0], rows))
        executor.map(_destripe, pieces_of(scan.shape, second.piece), first, second, name="remove_rings")
        files.remove(first.location)
    header.write(store, "sinogram", complete=True)
    levels = np.zeros((scan.shape[1], 3))
    for (_, rows_), (_, sums) in zip(regions, reports, strict=True):
        levels[rows_] += sums / scan.shape[0]
    return {"repaired": sum(count for count, _ in reports), "levels": levels}


def _create(location: str, shape: tuple[int, ...], piece: tuple[int, int]) -> StoredArray:
    views, rows = piece[0], min(piece[1], shape[1])
    wanted = max(1, CHUNK_BYTES // (4 * views * shape[2]))
    if rows == shape[1]:  # the file may overhang the array
        depth = min(rows, 1 << (wanted.bit_length() - 1))
        rows = ceil(rows / depth) * depth
    else:
        depth = max(d for d in range(1, min(rows, wanted) + 1) if rows % d == 0)
    axes = "view", "row", "column"
    return StoredArray.create(
        location, shape, "float32", piece=(views, rows, shape[2]), chunks=(views, depth, shape[2]), axes=axes
    )


def _store(corrected: tuple[np.ndarray, int], target: StoredArray, region: Region) -> tuple[int, np.ndarray]:
    values, repaired = corrected
    target[region] = values
    width = max(1, values.shape[2] // 64)
    levels = (
        values[..., :width].mean(axis=2),
        values[..., -width:].mean(axis=2),
        np.maximum(values.max(axis=2), -values.min(axis=2)),
    )
    return repaired, np.stack(levels, axis=-1).sum(axis=0, dtype=np.float64)


def _destripe(region: Region, source: StoredArray, target: StoredArray) -> None:
    target[region] = remove_stripes(source[region])
