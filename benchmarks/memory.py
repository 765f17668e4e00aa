"""Volumes larger than the workers' memory, from file to volume by the command, each beside its plan."""

import json
import shutil
import tempfile
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np
import zarr

from benchmarks.measuring import Rows, Watched, watched, write_scan

MIB = 1 << 20
AMPLE = "--workers", 2, "--memory-limit", "10GiB"
TIGHT = "--workers", 2, "--memory-limit", "1GiB"
ONE_SMALL_WORKER = "--workers", 1, "--threads", 2, "--memory-limit", "600MiB"
CONE = "--source-to-axis", 896, "--source-to-detector", 1792, "--pixel-size", 2, "--direction", "as-given"
TARGET = "1.3× + 300 MiB; within 1.5×"


@dataclass
class Run:
    watched: Watched
    record: dict
    output: Path

    def __str__(self) -> str:
        plan = self.record["plan"]
        planned = plan["memory_bytes"] / plan["workers"]
        restarts = self.watched.processes - plan["workers"]
        return (
            f"{plan['way']}: a worker held {self.watched.worker_bytes / MIB:.0f} MiB (planned {planned / MIB:.0f}), "
            f"for {self.watched.seconds:.0f} s (planned {plan['seconds']:.0f})"
            + f", with {restarts} restarts"
            * restarts
        )


def reconstruct(scan: Path, name: str, iterations: int | None, *flags) -> Run:
    output = scan.with_name(f"{name}.zarr")
    shutil.rmtree(output, ignore_errors=True)
    count = ("--stop", "none", "--max-iterations", iterations) if iterations else ()
    done = watched("reconstruct", scan, output, "--json", "--no-pad", *count, *flags)
    return Run(done, json.loads(done.output), output)


def difference(one: Run, other: Run) -> float:
    first, second = (zarr.open_array(run.output / "0", mode="r")[::8] for run in (one, other))
    return float(np.linalg.norm(first - second) / np.linalg.norm(second))


def run() -> Rows:
    for part in a_gibibyte, small_cone, many_rows:
        with tempfile.TemporaryDirectory() as name:
            yield from part(Path(name))


def a_gibibyte(folder: Path) -> Rows:
    reconstruct(write_scan(folder / "small.h5", 120, 64, 512), "ample", 1, *AMPLE)  # compiles
    scan = write_scan(folder / "scan.h5", 120, 1024, 512)
    ample = reconstruct(scan, "ample", 6, *AMPLE)
    yield "1024×512×512 from 120 views, six iterations, two workers of 10 GiB", str(ample), TARGET
    tight = reconstruct(scan, "tight", 6, *TIGHT)
    yield "The same on two workers of 1 GiB", str(tight), TARGET
    ratio = tight.watched.seconds / ample.watched.seconds
    yield (
        "The second beside the first",
        f"**{ratio:.2f}×** the time, volumes {difference(tight, ample):.0e} apart",
        "2.3×, 5e-3",
    )


def small_cone(folder: Path) -> Rows:
    """The shape of 2000² × 3,142 on one worker, with a limit that forces the same kind of cut."""
    scan = write_scan(folder / "cone.h5", 500, 320, 320, 360)
    flags = *CONE, "--center", 159.5, *ONE_SMALL_WORKER
    for method, iterations in ("fbp", None), ("cgls", 2):
        reconstruct(scan, "cone", iterations, "--method", method, "--rows", "152:168", *flags)  # compiles
        done = reconstruct(scan, "cone", iterations, "--method", method, *flags)
        yield f"Cone 320² × 500, `{method}`, one worker of 600 MiB", str(done), TARGET


def many_rows(folder: Path) -> Rows:
    flags = "--workers", 2, "--memory-limit", "5GiB"
    seconds_a_voxel = []
    for rows in 32, 320:
        done = reconstruct(write_scan(folder / "wide.h5", 900, rows, 2048), "wide", 2, *flags)
        seconds_a_voxel.append(done.watched.seconds / prod(done.record["shape"]))
        yield f"{rows} rows of 2048 columns, 900 views, two iterations, two workers of 5 GiB", str(done), TARGET
    few, many = seconds_a_voxel
    yield "The time a voxel, from 32 to 320 rows", f"**{many / few:.2f}×**", "2×"
