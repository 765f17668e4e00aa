"""One pass over a scan: each piece of the source is read once, corrected, and stored as part of the sinogram.

A piece is some views of many rows, and is one file. Its chunks are a few rows each, so that a slab reads only its own.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.space import Region, pieces_of
from dtomo.scans import blanks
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


@dataclass(frozen=True)
class Report:
    """`levels` holds each row's mean at its two sides, and its peak."""

    levels: np.ndarray
    repaired: int
    blank_views: list[int]
    blank_rows: list[int]

    def notes(self, scan: Scan) -> list[str]:
        notes = []
        if self.repaired:
            notes.append(
                f"Repaired {self.repaired:,} pixels that were dead, not finite, not above the dark, or outliers."
            )
        if self.repaired > 0.25 * prod((*scan.shape, *scan.binning)):
            notes.append("Warning: Over a quarter of all pixels were repaired. Are the flats and darks right?")
        dead = blanks.narrow(self.blank_rows)
        for noun, numbers, remedy in (
            ("view", self.blank_views, "which the neighbours in angle stand in for"),
            ("slice", dead, "which the neighbours stand in for"),
            ("slice", sorted(set(self.blank_rows) - set(dead)), "which cannot be trusted"),
        ):
            if numbers:
                notes.append(f"Warning: There is no signal in {blanks.named(noun, numbers)}, {remedy}.")
        return notes


def ingest(scan: Scan, scratch: str, executor: Executor, budget: int) -> Report:
    """Writes `scratch`/sinogram."""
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
    return _gathered(scan, regions, reports)


def _gathered(scan: Scan, regions: list[Region], reports: list[tuple[np.ndarray, ...]]) -> Report:
    views, rows, columns = scan.shape
    totals = np.zeros(views, np.int64), np.zeros(rows, np.int64), np.zeros((rows, 3))
    for region, parts in zip(regions, reports, strict=True):
        for total, place, part in zip(totals, (*region, region[1]), parts, strict=True):
            total[place] += part
    (by_view, by_row, levels), line = totals, columns * prod(scan.binning)
    blank_views = blanks.blank_among(by_view / (rows * line), blanks.BLANK_VIEW)
    blank_rows = blanks.blank_among(by_row / (views * line), blanks.BLANK_ROW)
    return Report(levels / views, int(by_view.sum()), blank_views, blank_rows)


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


def _store(corrected: tuple[np.ndarray, np.ndarray], target: StoredArray, region: Region) -> tuple[np.ndarray, ...]:
    values, repaired = corrected
    target[region] = values
    width = max(1, values.shape[2] // 64)
    levels = (
        values[..., :width].mean(axis=2),
        values[..., -width:].mean(axis=2),
        np.maximum(values.max(axis=2), -values.min(axis=2)),
    )
    return repaired.sum(axis=1), repaired.sum(axis=0), np.stack(levels, axis=-1).sum(axis=0, dtype=np.float64)


def _destripe(region: Region, source: StoredArray, target: StoredArray) -> None:
    target[region] = remove_stripes(source[region])
