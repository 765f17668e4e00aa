"""Reading and correcting a scan of 2 GiB."""

import tempfile
import time
from pathlib import Path

import dtomo
from benchmarks.measuring import GIB, Rows, iteration_seconds, noise, workers, write_scan
from dtomo.blocks.cluster import Cluster
from dtomo.pipeline.ingest import ingest, piece_bytes
from dtomo.pipeline.planning.plan import memory_per_task

VIEWS, ROWS, COLUMNS, TIMED_ROWS = 512, 4096, 512, 128


def _peak_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def run() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        scan = dtomo.open_scan(write_scan(Path(name, "scan.h5"), VIEWS, ROWS, COLUMNS))
        with workers(2, memory_limit="1GiB") as client:
            executor, began = Cluster(client=client), time.perf_counter()
            ingest(scan, f"{name}/scratch", executor, piece_bytes(scan, memory_per_task(executor.resources()), 2))
            seconds, peak = time.perf_counter() - began, max(client.run(_peak_bytes).values())
    part = dtomo.projector(scan.geometry.replace(detector_shape=(TIMED_ROWS, COLUMNS)))
    iteration = iteration_seconds(part, noise(VIEWS, TIMED_ROWS, COLUMNS)) * ROWS / TIMED_ROWS
    yield (
        "The first pass over 2 GiB of counts, two workers",
        f"{seconds:.0f} s, or {seconds / iteration:.2f} CGLS iterations (timed on 128 rows)",
        "3",
    )
    yield "The most that a worker held", f"{peak / GIB:.2f} GiB", "1 GiB"
