"""One pass over a scan: each piece of the source is read once, corrected, and stored as part of the sinogram.

A piece is some views of many rows, and is one file. Its chunks are a few rows each, so that a slab reads only its own.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.space import pieces_of
from dtomo.errors import DtomoError
from dtomo.estimation.air import PEAK, row_levels
from dtomo.estimation.checks.finding import Finding
from dtomo.scans.corrections import blanks
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.scan import Scan, corrected_blocks
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray
from dtomo.store.records import FindingRecord

VALUE_BYTES = 4  # a sinogram is float32
COPIES = 6  # of a piece, between reading it and writing it
PIECES_A_THREAD = 4
PIECE_BYTES = 1 << 23, 1 << 28  # least and most
CHUNK_BYTES = 1 << 20

STAND_IN = "The neighbours stand in."
CROP = "They cannot be trusted: crop them off with --rows."


@dataclass(frozen=True)
class Report:
    """What the pass saw. `levels` holds the `row_levels`, averaged over the views."""

    levels: np.ndarray
    repaired: int
    blank_views: list[int]
    blank_rows: list[int]
    mass: np.ndarray  # the mean of each view

    def require_a_signal(self, scan: Scan) -> None:
        """Refuse a blank file, whose data were lost. Zeros that a program hands over as line integrals may pass."""
        if scan.flat_field.is_prepared and not scan.files:
            return
        peaks = self.levels[:, PEAK]
        is_constant = np.ptp(abs(self.levels)) <= 1e-6 * peaks.max() and (not scan.flat_field.flats or not peaks.any())
        if (is_constant and scan.files) or self.repaired >= _pixels_read(scan):
            raise DtomoError(
                f"All views of {scan.name} are blank: they hold one value, or nothing above the dark. "
                "Was the shutter closed, or is the file incomplete?"
            )

    def notices(self) -> list[str]:
        if not self.repaired:
            return []
        return [f"Repaired {self.repaired:,} pixels that were dead, not finite, not above the dark, or outliers."]

    def findings(self, scan: Scan) -> list[FindingRecord]:
        """What only a pass over all of the scan shows."""
        found = []
        views = sorted(set(self.blank_views) - set(scan.blocked_views))
        if views:
            text = f"There is no signal in {blanks.named('view', views)}."
            found.append(Finding(cause="blank-views", text=text, remedy=STAND_IN, views=views))
        filled_rows = blanks.narrow(self.blank_rows)
        lost_rows = sorted(set(self.blank_rows) - set(filled_rows))
        for rows, remedy in (
            (filled_rows, STAND_IN),
            (lost_rows, CROP),
        ):
            if rows:
                text = f"There is no signal in {blanks.named('slice', rows)}."
                found.append(Finding(cause="blank-rows", text=text, remedy=remedy, rows=rows))
        is_explained = scan.correction(DeadPixels) or scan.blocked_views
        if self.repaired > _pixels_read(scan) / 4 and not is_explained:
            text = "Over a quarter of all pixels were repaired."
            found.append(Finding(cause="dead-pixels", text=text, remedy="Are the flats and darks right?"))
        return [finding.record() for finding in found]


def _pixels_read(scan: Scan) -> int:
    return prod(scan.shape) * prod(scan.binning)


@dataclass(frozen=True)
class _PieceReport:
    """What the task that stored a piece sends back."""

    repaired_by_view: np.ndarray
    repaired_by_row: np.ndarray
    sums_by_view: np.ndarray
    level_sums: np.ndarray  # like `Report.levels`, but summed over the piece's views


def piece_bytes(scan: Scan, memory: int, threads: int) -> int:
    """The size of a piece: as large as memory allows, for few files, but with enough pieces for all threads."""
    sinogram_bytes = VALUE_BYTES * np.prod(scan.shape, dtype=float)
    least, most = PIECE_BYTES
    wanted = np.clip(sinogram_bytes / (PIECES_A_THREAD * threads), least, most)
    return int(min(memory // COPIES, wanted))


def ingest(scan: Scan, scratch: str, executor: Executor, budget: int) -> Report:
    """Writes `scratch`/sinogram, in pieces of about `budget` bytes."""
    store = f"{scratch}/sinogram"
    header.write(store, "sinogram", complete=False)
    if scan.needs_a_second_pass:  # a stripe shows only in all the views of a row together, and a piece has just some
        first, report = _correct_into(f"{scratch}/striped", scratch, scan, executor, budget)
        _second_pass_into(f"{store}/0", scratch, first, scan.without_frames(), executor, budget)
        files.remove(first.location)
    else:
        _, report = _correct_into(f"{store}/0", scratch, scan, executor, budget)
    header.write(store, "sinogram", complete=True)
    return report


def _correct_into(
    location: str, scratch: str, scan: Scan, executor: Executor, budget: int
) -> tuple[StoredArray, Report]:
    piece = scan.piece(budget)
    regions = scan.regions(piece)
    sinogram = _create_sinogram(location, scan.shape, piece)
    blocks = zip(corrected_blocks(scan, regions), regions, strict=True)
    with sinogram.for_tasks(scratch) as target:
        reports = executor.fetch(
            lazy(_store, block, target, region, scan.blocked_views, name="store") for block, region in blocks
        )
    return sinogram, _joint_report(scan, regions, reports)


def _second_pass_into(
    location: str, scratch: str, source: StoredArray, scan: Scan, executor: Executor, budget: int
) -> None:
    views, _, columns = source.shape
    rows_a_piece = max(1, budget // (VALUE_BYTES * views * columns))
    with _create_sinogram(location, source.shape, (views, rows_a_piece)).for_tasks(scratch) as target:
        executor.map(_second_pass, pieces_of(source.shape, target.piece), source, scan, target, name="second_pass")


def _second_pass(region: Region, source: StoredArray, scan: Scan, target: StoredArray) -> None:
    target[region] = scan.second_pass(source[region])


def _joint_report(scan: Scan, regions: list[Region], reports: list[_PieceReport]) -> Report:
    views, rows, columns = scan.shape
    repaired_by_view = np.zeros(views, np.int64)
    repaired_by_row = np.zeros(rows, np.int64)
    level_sums = np.zeros((rows, 3))
    sums_by_view = np.zeros(views)
    for (own_views, own_rows), report in zip(regions, reports, strict=True):
        repaired_by_view[own_views] += report.repaired_by_view
        repaired_by_row[own_rows] += report.repaired_by_row
        sums_by_view[own_views] += report.sums_by_view
        level_sums[own_rows] += report.level_sums

    pixels_a_row = columns * prod(scan.binning)  # repairs are counted before binning
    return Report(
        levels=level_sums / (views - len(scan.blocked_views)),
        repaired=int(repaired_by_view.sum()),
        blank_views=blanks.blank_among(repaired_by_view / (rows * pixels_a_row), blanks.BLANK_VIEW),
        blank_rows=blanks.blank_among(repaired_by_row / (views * pixels_a_row), blanks.BLANK_ROW),
        mass=sums_by_view / (rows * columns),
    )


def _create_sinogram(location: str, shape: tuple[int, ...], piece: tuple[int, int]) -> StoredArray:
    """An array with a file for each `piece` of (views, rows). A file must hold a whole number of chunks."""
    _, all_rows, columns = shape
    views, rows = piece
    wanted_chunk_rows = max(1, CHUNK_BYTES // (VALUE_BYTES * views * columns))
    if rows >= all_rows:
        # The file may overhang the array, so it can grow to fit its chunks.
        power_of_two = 1 << (wanted_chunk_rows.bit_length() - 1)
        chunk_rows = min(all_rows, power_of_two)
        rows = ceil(all_rows / chunk_rows) * chunk_rows
    else:
        candidates = range(1, min(rows, wanted_chunk_rows) + 1)
        chunk_rows = max(count for count in candidates if rows % count == 0)
    return StoredArray.create(
        location,
        shape,
        "float32",
        piece=(views, rows, columns),
        chunks=(views, chunk_rows, columns),
        axes=("view", "row", "column"),
    )


def _store(
    corrected: tuple[np.ndarray, np.ndarray], target: StoredArray, region: Region, blocked_views: tuple[int, ...]
) -> _PieceReport:
    values, repaired = corrected
    target[region] = values

    is_open = ~np.isin(np.arange(target.shape[0])[region[0]], blocked_views)
    return _PieceReport(
        repaired_by_view=repaired.sum(axis=1),
        repaired_by_row=repaired.sum(axis=0),
        sums_by_view=values.sum(axis=(1, 2)),
        level_sums=row_levels(values)[is_open].sum(axis=0, dtype=np.float64),
    )
