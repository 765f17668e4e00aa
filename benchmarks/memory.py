"""Volumes larger than the workers' memory, from file to volume by the command."""

import json
import tempfile
from pathlib import Path

import numpy as np

import dtomo
from benchmarks.measuring import GIB, Rows, Watched, watched, write_scan

TIGHT = "--workers", 2, "--memory-limit", "1GiB"


def reconstruct(scan: Path, iterations: int, *flags) -> tuple[Watched, dict]:
    done = watched(
        "reconstruct",
        scan,
        scan.with_suffix(".zarr"),
        "--overwrite",
        "--json",
        "--stop",
        "none",
        "--max-iterations",
        iterations,
        *flags,
    )
    return done, json.loads(done.output)


def _restarts(done: Watched) -> str:
    return f"{done.processes - 2} restarts, {done.total_bytes / GIB:.2f} GiB in all processes"


def run() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        small, large = (write_scan(Path(name, f"{rows}.h5"), 120, rows, 512) for rows in (128, 1024))
        reconstruct(small, 1, "--workers", 2)  # compiles
        (ample, _), (tight, record) = reconstruct(large, 6, "--workers", 2), reconstruct(large, 6, *TIGHT)
        yield "1024×512×512 from 120 views, six iterations, two workers of 1 GiB", _restarts(tight), "0, 2.75 GiB"
        yield "Its time", f"{tight.seconds:.0f} s, {tight.seconds / ample.seconds:.2f}× that with ample memory", "2×"
        records = (
            reconstruct(scan, 4, *TIGHT, "--streaming")[1] for scan in (small, write_scan(large, 120, 1280, 512))
        )
        few, many = (np.median(record["history"]["seconds"]) / record["plan"]["unknowns"] for record in records)
        yield "Time a voxel while streaming, 1280 slices", f"{many / few:.2f}× that of 128", "within 20%"

        cone = (
            "--source-to-axis",
            2048,
            "--source-to-detector",
            4096,
            "--pixel-size",
            2,
            "--direction",
            "as-given",
            "--center",
            255.5,
            "--no-pad",
        )
        done, record = reconstruct(write_scan(large, 120, 512, 512, 360), 2, *TIGHT, *cone)
        yield (
            "512³ cone beam from 120 views, CGLS, two workers of 1 GiB",
            f"{_restarts(done)}, {np.median(record['history']['seconds']):.0f} s an iteration",
            "runs",
        )
        A = dtomo.projector(
            dtomo.ConeBeam(np.arange(120) * 3, (512, 512), source_to_axis=2048, source_to_detector=4096),
            block_slices=record["plan"]["block_bytes"] // (4 * 512**2),
        )
        # A slab's band, less the rows that live with it, goes out in A·x and comes in for Aᵀ·r.
        moved = 2 * (A.transient_bytes - A.range.nbytes)
        yield (
            "Bytes of projections that change blocks in one of its iterations",
            f"{moved / A.range.nbytes:.1f}× the sinogram, counted from the bands",
            "",
        )
