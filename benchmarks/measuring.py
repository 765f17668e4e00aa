"""What the benchmarks share. Each yields rows of (what was measured, the figure, the target)."""

import os
import platform
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import dask
import h5py
import numpy as np
import psutil

import dtomo
from dtomo.service.clusters import local_cluster, local_resources

Rows = Iterator[tuple[str, str, str]]
GIB = 1 << 30


def processor() -> str:
    from llvmlite import binding

    from dtomo.kernels.compiling import processor_features

    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    vectors = next((kind for kind in ("avx512f", "avx2", "neon") if kind in processor_features()), "no known vectors")
    return f"{name} ({binding.get_host_cpu_name()}, {vectors}), {os.cpu_count()} cores"


def fastest(work: Callable[[], Any], repeats: int = 3, warm: bool = True) -> float:
    """Seconds of the best run, after one that compiles."""
    times = []
    for _ in range(repeats + warm):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[warm:])


def fastest_in_turn(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best run of each. They take turns, so that a busy spell of the machine slows all alike."""
    rounds = [[fastest(work, 1, warm=False) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


@contextmanager
def one_core() -> Iterator[None]:
    """For dtomo and for its peers, whatever threads they start."""
    process = psutil.Process()
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:1])
    try:
        with dask.config.set(num_workers=1):
            yield
    finally:
        process.cpu_affinity(cores)


def workers(count: int, memory_limit: str | None = None) -> Any:
    """A context with the client of as many processes, each with one thread."""
    return local_cluster(local_resources(count, memory_limit), dashboard_port=0)


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def parallel_scan(side: int, views: int, rows: int | None = None) -> dtomo.ParallelBeam:
    return dtomo.ParallelBeam(np.linspace(0, 180, views, endpoint=False), (rows or side, side))


def cone_scan(side: int, views: int) -> dtomo.ConeBeam:
    """The source is 2.8 widths from the axis, and the magnification is 2."""
    angles = np.linspace(0, 360, views, endpoint=False)
    return dtomo.ConeBeam(angles, (side, side), source_to_axis=2.8 * side, source_to_detector=5.6 * side, pixel_size=2)


def iteration_seconds(A: Any, b: Any, count: int = 3, **options: Any) -> float:
    return float(
        np.median(dtomo.solve(A, b, stop=None, max_iterations=count, noise_norm=0, **options).history["seconds"])
    )


def write_scan(path: Path, views: int, rows: int, columns: int, turn: float = 180) -> Path:
    """Counts of a cylinder with a core, which thins out towards its ends, a frame a chunk."""
    angles = np.linspace(0, turn, views, endpoint=False)
    sinogram = dtomo.problems.shepp_logan_projections(dtomo.ParallelBeam(angles, (1, columns))) * 4 / columns
    taper, grain = (
        np.clip(2 - 2.5 * abs(np.linspace(-1, 1, rows + 2)[1:-1]), 0, 1)[:, None],
        200 * noise(rows + views, columns),
    )
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, columns), "u2", chunks=(1, rows, columns))
        for view in range(views):
            data[view] = (30_000 * np.exp(-taper.astype("f4") * sinogram[view]) + grain[view : view + rows]).astype(
                "u2"
            )
        file["exchange/data_white"], file["exchange/theta"] = np.full((2, rows, columns), 30_100, "u2"), angles
    return path


@dataclass
class Watched:
    seconds: float
    total_bytes: int  # the most that all processes held at one time
    largest_bytes: int  # the most that one held
    worker_bytes: int  # the most that a worker held, by the system's own count
    processes: int
    output: str
    told: str  # on standard error
    scratch_bytes: int  # the most that lay in scratch


def peak_bytes(pid: int) -> int:
    """The most memory that a process has held."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def bytes_under(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.stat(f"{parent}/{name}").st_size
    return total


def watched(*arguments: Any, scratch: Path | None = None, kill_after: float = inf) -> Watched:
    """Run the dtomo command, and sample the resident memory of all its processes, and its `scratch`."""
    began = time.perf_counter()
    total = largest = scratch_bytes = 0
    peaks = {}
    is_killed = False
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as told:
        command = subprocess.Popen(
            [sys.executable, "-m", "dtomo", *map(str, arguments)], stdout=output, stderr=told, start_new_session=True
        )
        while command.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                family = [psutil.Process(command.pid), *psutil.Process(command.pid).children(recursive=True)]
                sizes = [process.memory_info().rss for process in family]
                total, largest = max(total, sum(sizes)), max(largest, *sizes)
                peaks |= {each.pid: peak_bytes(each.pid) for each in family[1:] if each.num_threads() > 1}
            if scratch:
                scratch_bytes = max(scratch_bytes, bytes_under(scratch))
            seconds = time.perf_counter() - began
            if seconds > kill_after:
                os.killpg(command.pid, signal.SIGKILL)
                is_killed = True
            with suppress(subprocess.TimeoutExpired):
                command.wait(min(2.0, 0.25 + seconds / 100))
        output.seek(0)
        told.seek(0)
        if command.returncode and not is_killed:
            raise RuntimeError(told.read())
        seconds = time.perf_counter() - began
        worker_bytes = max(peaks.values(), default=0)
        return Watched(seconds, total, largest, worker_bytes, len(peaks), output.read(), told.read(), scratch_bytes)
