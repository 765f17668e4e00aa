"""One pass over a scan, which sees all of it before anything is solved, and stores only what the slabs need.

A slab wants a few rows of all views. If the source serves those cheaply, nothing is stored but the means of the flats
and darks. Otherwise each piece, which is some views of many rows, becomes one file whose chunks are a few rows each.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from dtomo import recycling
from dtomo.array_types import ArraySource, Region
from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import Node
from dtomo.blocks.space import edges_by_size, extent, pieces_of, slices_between
from dtomo.errors import DtomoError
from dtomo.estimation.air import PEAK, row_levels
from dtomo.estimation.checks.finding import Finding
from dtomo.scans.corrected_frames import DARK, CorrectedFrames
from dtomo.scans.corrections import blanks
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.scan import Means, Scan
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray
from dtomo.store.records import FindingRecord, Stored

VALUE_BYTES = 4  # a sinogram is float32
COPIES = 6  # of a piece, between reading it and writing it
PIECES_A_THREAD = 4
PIECE_BYTES = 1 << 23, 1 << 28  # least and most
CHUNK_BYTES = 1 << 20
FEWEST_BANDS = 16
THINNEST_SLAB = 8  # rows that are read at once in a parallel beam
THINNEST_BAND = 128  # and in a cone

STAND_IN = "The neighbours stand in."
CROP = "They cannot be trusted: crop them off with --rows."


class Blank(DtomoError):
    """A scan holds no signal."""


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
            raise Blank(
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
    """What is seen in one part of the sinogram."""

    region: Region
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


def _for_the_first_pass(scan: Scan) -> Stored:
    """Line integrals are stored only if they are dear to make again, or no larger than what they are made from."""
    if scan.reaches_other_rows or prod(scan.binning) > 1:
        return "sinogram"
    at_once = THINNEST_BAND if scan.geometry.is_cone else THINNEST_SLAB
    # Estimates read single rows too, each of which must not cost the whole scan.
    if scan.frames.least_rows <= min(at_once, max(1, len(scan.rows) // FEWEST_BANDS)):
        return "nothing"
    return "sinogram" if VALUE_BYTES * prod(scan.shape) <= frame_bytes(scan) else "frames"


def what_is_stored(scan: Scan) -> Stored:
    """What stays in scratch for the rest of the run."""
    return "sinogram" if scan.needs_a_second_pass else _for_the_first_pass(scan)


def stored_bytes(scan: Scan) -> int:
    """The most that the pass keeps in scratch."""
    sinogram_bytes = VALUE_BYTES * prod(scan.shape)
    references_bytes = VALUE_BYTES * prod(_shape_of_the_references(scan))
    first = {"nothing": references_bytes, "frames": references_bytes + frame_bytes(scan), "sinogram": sinogram_bytes}
    return first[_for_the_first_pass(scan)] + scan.needs_a_second_pass * sinogram_bytes


def frame_bytes(scan: Scan) -> int:
    """Of the rows that the scan uses, in the source's own type."""
    return prod(_shape_of_a_copy(scan)) * scan.frames.dtype.itemsize


def _shape_of_a_copy(scan: Scan) -> tuple[int, int, int]:
    return scan.shape[0], len(scan.rows), scan.frames.shape[2]


def _shape_of_the_references(scan: Scan) -> tuple[int, int, int]:
    """Without darks, their place stays empty."""
    flat_field = scan.flat_field
    count = DARK + 1 + len(flat_field.flats) if flat_field.flats or flat_field.darks else 0
    return count, *_shape_of_a_copy(scan)[1:]


def sinogram_in(scratch: str, scan: Scan, stored: Stored) -> ArraySource:
    """The line integrals of a scan that `ingest` has been through."""
    return _sinogram_in(f"{scratch}/sinogram", scan, stored)


def _sinogram_in(folder: str, scan: Scan, stored: Stored) -> ArraySource:
    if stored == "sinogram":
        return StoredArray(f"{folder}/0")
    copy = StoredArray(f"{folder}/frames") if stored == "frames" else None
    return CorrectedFrames.of(scan, StoredArray(f"{folder}/references"), copy)


def ingest(scan: Scan, scratch: str, executor: Executor, budget: int) -> Report:
    """Writes `scratch`/sinogram, in pieces of about `budget` bytes."""
    store = f"{scratch}/sinogram"
    header.write(store, "sinogram", complete=False)
    if scan.needs_a_second_pass:  # a stripe shows only in all the views of a row together, and a piece has just some
        striped = f"{scratch}/striped"
        report = _first_pass_into(striped, scratch, scan, executor, budget)
        first = _sinogram_in(striped, scan, _for_the_first_pass(scan))
        _second_pass_into(f"{store}/0", scratch, first, scan.without_frames(), executor, budget)
        files.remove(striped)
    else:
        report = _first_pass_into(store, scratch, scan, executor, budget)
    header.write(store, "sinogram", complete=True)
    return report


@dataclass(frozen=True)
class _Targets:
    """Where the tasks of the first pass store what is to be stored."""

    sinogram: StoredArray | None = None
    frames: StoredArray | None = None


def _first_pass_into(folder: str, scratch: str, scan: Scan, executor: Executor, budget: int) -> Report:
    piece = scan.piece(budget)
    regions = scan.regions(piece)
    means = Means(scan.flat_field, first_home=len(regions))
    with ExitStack() as stack:
        arrays = _create_arrays(folder, scan, piece)
        targets = {name: stack.enter_context(array.for_tasks(scratch)) for name, array in arrays.items()}
        references = targets.pop("references", None)
        tasks = []
        for home, (views, rows) in enumerate(regions):
            numbers = np.arange(scan.shape[0])[views]
            own_means = means.of(numbers, scan.rows_to_read(rows))
            tasks.append(Node(_go_through, (scan, (views, rows), _Targets(**targets), *own_means), home, "correct"))
        if references:
            tasks += _storing_the_means(references, scan, means, piece[1])
        results = executor.fetch(tasks)
    return _joint_report(scan, results[: len(regions)])


def _create_arrays(folder: str, scan: Scan, piece: tuple[int, int]) -> dict[str, StoredArray]:
    stored = _for_the_first_pass(scan)
    if stored == "sinogram":
        return {"sinogram": _create(f"{folder}/0", scan.shape, np.dtype(np.float32), piece)}
    arrays = {}
    if stored == "frames":
        arrays["frames"] = _create(f"{folder}/frames", _shape_of_a_copy(scan), scan.frames.dtype, piece)
    if (shape := _shape_of_the_references(scan))[0]:
        arrays["references"] = _create(f"{folder}/references", shape, np.dtype(np.float32), (1, piece[1]))
    return arrays


def _storing_the_means(references: StoredArray, scan: Scan, means: Means, height: int) -> list[Node]:
    """Each is stored by the task that makes it for the pieces."""
    tasks = []
    for rows in slices_between(edges_by_size(scan.shape[1], height)):
        read = scan.rows_to_read(rows)
        all_series = [means.flat(number, read) for number in range(len(scan.flat_field.flats))]
        for place, mean in enumerate([means.dark(read), *all_series], DARK):
            arguments = np.float32(0) if mean is None else mean, references, (slice(place, place + 1), rows)
            tasks.append(Node(_store, arguments, mean.home if mean else 0, "average_flats"))
    return tasks


def _store(values: np.ndarray, target: StoredArray, region: Region) -> None:
    target[region] = values


def _second_pass_into(
    location: str, scratch: str, source: ArraySource, scan: Scan, executor: Executor, budget: int
) -> None:
    views, _, columns = source.shape
    rows_a_piece = max(1, budget // (VALUE_BYTES * views * columns))
    with _create(location, source.shape, source.dtype, (views, rows_a_piece)).for_tasks(scratch) as target:
        executor.map(_second_pass, pieces_of(source.shape, target.piece), source, scan, target, name="second_pass")


def _second_pass(region: Region, source: ArraySource, scan: Scan, target: StoredArray) -> None:
    target[region] = scan.second_pass(source[region])


def _joint_report(scan: Scan, reports: list[_PieceReport]) -> Report:
    views, rows, columns = scan.shape
    repaired_by_view = np.zeros(views, np.int64)
    repaired_by_row = np.zeros(rows, np.int64)
    level_sums = np.zeros((rows, 3))
    sums_by_view = np.zeros(views)
    for report in reports:
        own_views, own_rows = report.region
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


def _create(location: str, shape: tuple[int, ...], dtype: np.dtype, piece: tuple[int, int]) -> StoredArray:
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
        dtype,
        piece=(views, rows, columns),
        chunks=(views, chunk_rows, columns),
        axes=("view", "row", "column"),
    )


def _go_through(
    scan: Scan, region: Region, targets: _Targets, dark: np.ndarray | None, *flats: np.ndarray
) -> _PieceReport:
    """Read one piece of (views, rows), correct it, and store what has a target."""
    views = np.arange(scan.shape[0])[region[0]]
    stored = scan.frames.as_stored(views, scan.rows_to_read(region[1]))
    if targets.frames:
        targets.frames[region] = stored

    shape = extent(region)
    sinogram = recycling.empty((*shape, scan.shape[2])) if targets.sinogram else None
    repaired = np.empty(shape, np.int64)
    sums = np.empty(shape)
    levels = np.empty((*shape, 3), np.float32)
    for tile, line_integrals, own_repairs in scan.corrected_tiles(stored, views, region[1], dark, *flats):
        repaired[tile] = own_repairs
        sums[tile] = np.einsum("vrc->vr", line_integrals)
        levels[tile] = row_levels(line_integrals)
        if sinogram is not None:
            sinogram[tile] = line_integrals
    if targets.sinogram and sinogram is not None:
        targets.sinogram[region] = sinogram

    is_open = ~np.isin(views, scan.blocked_views)
    return _PieceReport(
        region=region,
        repaired_by_view=repaired.sum(axis=1),
        repaired_by_row=repaired.sum(axis=0),
        sums_by_view=sums.sum(axis=1),
        level_sums=levels[is_open].sum(axis=0, dtype=np.float64),
    )
