"""The time, memory and disk space that a job on a scan needs beside its solve, and advice if it does not fit."""

import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from math import ceil, prod

from dtomo.driver.control import Control
from dtomo.errors import DtomoError, byte_size
from dtomo.geometry import Geometry
from dtomo.operators.parallel_beam import ParallelProjector
from dtomo.pipeline import ingest
from dtomo.pipeline.coarse_shadow import coarseness
from dtomo.pipeline.output import writing
from dtomo.pipeline.planning.plan import Plan, memory_per_task
from dtomo.pipeline.planning.planner import DISK_BYTES_A_SECOND, DoesNotFit
from dtomo.scans.scan import Scan
from dtomo.store import files

# On one thread.
READING_SECONDS_A_VALUE = 4e-9
WRITING_SECONDS_A_VOXEL = 4e-9
FIXED_SECONDS = 8.0  # the start, the checks, the axis and the picture
COARSE_PRODUCTS = 100  # of a weighted solve, with its pilot

RECORDS_BYTES = 1 << 21  # in scratch: the headers, the ledger and the first slice's picture
WITH_SMALLER_LEVELS = 8 / 7
BINNINGS = 2, 3, 4, 6, 8, 16


def with_reading_and_writing(plan: Plan, scan: Scan) -> Plan:
    have = plan.resources
    x = plan.operator.domain
    b = plan.operator.range
    piece_bytes = max(1, min(ingest.piece_bytes(scan, memory_per_task(have), have.threads), b.nbytes))
    readers = min(have.threads, ceil(b.nbytes / piece_bytes))
    slices = writing.slices_a_file(x.edges[0][1], x.shape, have)
    writers = min(have.threads, ceil(x.shape[0] / slices))
    reading_bytes = readers * ingest.COPIES * piece_bytes
    writing_bytes = writers * writing.COPIES_OF_A_FILE * slices * writing.VOXEL_BYTES * prod(x.shape[1:])

    readings = 1 + (plan.slabs.passes if plan.slabs and isinstance(plan.operator, ParallelProjector) else 1)
    computing = READING_SECONDS_A_VALUE * b.size * (prod(scan.binning) - 1 + readings) / readers
    computing += WRITING_SECONDS_A_VOXEL * x.size / writers
    stored_bytes = ingest.stored_bytes(scan)
    moved_bytes = ingest.frame_bytes(scan) + stored_bytes
    if not (plan.slabs and plan.slabs.take_turns):  # or else the volume is written while the cores compute
        moved_bytes += x.nbytes
    moving = moved_bytes / DISK_BYTES_A_SECOND / have.workers
    return replace(
        plan,
        scratch_bytes=plan.scratch_bytes - b.nbytes + stored_bytes + RECORDS_BYTES,
        around_bytes=max(plan.around_bytes, reading_bytes, writing_bytes),
        around_seconds=plan.around_seconds + computing + moving,
        fixed_seconds=FIXED_SECONDS,
    )


def with_the_coarse_solve(plan: Plan, geometry: Geometry) -> Plan:
    """That of `starved_rays.py`."""
    A = plan.operator
    factor = coarseness(geometry)
    seconds = COARSE_PRODUCTS * A.product_seconds / factor**4 + 2 * READING_SECONDS_A_VALUE * A.range.size
    return replace(
        plan,
        around_seconds=plan.around_seconds + seconds / plan.resources.threads,
        scratch_bytes=plan.scratch_bytes + A.range.nbytes // factor**2,
    )


def require_disk(plan: Plan, scan: Scan, scratch: str, output: str, volume_bytes: int, control: Control) -> None:
    """A run that cannot end is refused. One that may not is warned, since the plan's scratch is an upper limit."""
    least_scratch = ingest.stored_bytes(scan)
    if plan.streaming:
        least_scratch += plan.state_bytes
    volume_bytes = int(WITH_SMALLER_LEVELS * volume_bytes)
    disks: dict[int, tuple[str, int, int]] = {}  # for each its folder, and the least and the most that it must hold
    for location, least, most in (scratch, least_scratch, plan.scratch_bytes), (output, volume_bytes, volume_bytes):
        if files.is_url(location):
            continue
        folder = _existing_part_of(location)
        device = os.stat(folder).st_dev
        _, least_so_far, most_so_far = disks.get(device, (folder, 0, 0))
        disks[device] = folder, least_so_far + least, most_so_far + most

    for folder, least, most in disks.values():
        disk = shutil.disk_usage(folder)
        if not disk.total:  # some network file systems tell nothing
            continue
        free = f"the disk of {folder} has {byte_size(disk.free)} free"
        if disk.free < least:
            raise DtomoError(
                f"The run needs at least {byte_size(least)} of space, and {free}. "
                "Make room, put --scratch on another disk, or take less with --bin or --rows."
            )
        if disk.free < most:
            control.warn(f"The run may need up to {byte_size(most)} of space, and {free}. If it fills, use --resume.")


def _existing_part_of(location: str) -> str:
    folder = os.path.abspath(location)
    while not os.path.exists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return folder


def with_advice(refusal: DoesNotFit, scan: Scan, fits: Callable[[Geometry], bool]) -> DtomoError:
    """The refusal, with the flags that would make this scan fit."""
    _, rows, columns = scan.shape
    row_factor, column_factor = scan.binning
    flags = []
    for factor in BINNINGS:
        down = min(factor, rows)
        window = range(rows - rows % down), range(columns - columns % factor)
        if factor < columns and fits(scan.geometry.windowed(*window, (down, factor))):
            flags.append(f"--bin {factor * column_factor}")
            break
    count = rows // 2
    while count:
        middle = range((rows - count) // 2, (rows + count) // 2)
        if fits(scan.geometry.windowed(middle, range(columns), (1, 1))):
            first = scan.file_row(middle.start)
            flags.append(f"--rows {first}:{first + count * row_factor}")
            break
        count //= 2
    if not flags:
        return DtomoError(str(refusal))
    return DtomoError(f"{refusal} It would fit with {' or with '.join(flags)}.")
