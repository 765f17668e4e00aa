"""From file to volume with no flags, beside the first release, which is taken from the repository's history."""

import os
import subprocess
import sys
import tarfile
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import zarr

import dtomo
from benchmarks.measuring import Rows

FIRST_RELEASE = "d0a7640"
CHECKOUT = Path(__file__).parents[1]
VIEWS, ROWS, COLUMNS = 1800, 32, 2048
AXIS = 1030.8
PHOTONS = 10_000  # a pixel, without the object
ATTENUATION = 6 / COLUMNS  # a pixel, where the phantom is one
STAGES = "reading", "finding the axis", "setting up", "solving", "writing"


def run() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = _unpacked_release(folder / "release")
        yield from _wide_scan(folder, release)
        if reference := os.environ.get("DTOMO_REFERENCE_DIR"):
            yield from _helsinki_disc(folder, release, Path(reference))


def _wide_scan(folder: Path, release: Path) -> Rows:
    scan = _write_scan(folder / "wide.h5", COLUMNS)
    output = folder / "wide.zarr"
    # These compile the kernels.
    _stage_seconds(release, _write_scan(folder / "narrow.h5", 64), output)
    _stage_seconds(CHECKOUT, scan, output, "--max-iterations", "2")
    _stage_seconds(CHECKOUT, scan, output, "--method", "fbp")

    then = sum(_stage_seconds(release, scan, output).values())
    error_then = _error(output)
    stages = _stage_seconds(CHECKOUT, scan, output)
    now = sum(stages.values())
    error_now = _error(output)
    iterations = zarr.open_group(output, mode="r").attrs["dtomo"]["summary"]["iterations"]
    by_fbp = sum(_stage_seconds(CHECKOUT, scan, output, "--method", "fbp").values())

    figure = f"**{now:.0f} s** for {iterations} iterations, {then / now:.1f}× as fast as the first release"
    yield "32 rows of 2048 columns, 1,800 views", figure, "7×"
    yield "Its error against the phantom", f"{error_now:.1%}, {error_now / error_then:.2f}× the release's", "1.05×"
    yield "Its stages", ", ".join(f"{stage} {seconds / now:.0%}" for stage, seconds in stages.items()), ""
    yield "The same with `--method fbp`", f"{by_fbp:.0f} s, with an error of {_error(output):.1%}", ""


def _helsinki_disc(folder: Path, release: Path, reference: Path) -> Rows:
    scan = reference / "data/htc2022-fanbeam/htc2022_ta_full.mat"
    then, now = (
        min(sum(_stage_seconds(source, scan, folder / "disc.zarr").values()) for _ in range(2))
        for source in (release, CHECKOUT)
    )
    yield "The full Helsinki disc, a fan beam", f"{now:.1f} s, {now / then:.2f} of the first release's time", "0.25"


def _unpacked_release(folder: Path) -> Path:
    archive = folder.with_suffix(".tar")
    subprocess.run(["git", "archive", "--output", archive, FIRST_RELEASE, "dtomo"], cwd=CHECKOUT, check=True)
    with tarfile.open(archive) as tar:
        tar.extractall(folder, filter="data")
    return folder


def _write_scan(path: Path, columns: int) -> Path:
    """Poisson counts behind exact projections of Shepp and Logan's head, the same slice in every row."""
    angles = np.linspace(0, 180, VIEWS, endpoint=False)
    geometry = dtomo.ParallelBeam(angles, (1, columns), center=AXIS * columns / COLUMNS)
    expected = PHOTONS * np.exp(-ATTENUATION * dtomo.problems.shepp_logan_projections(geometry))
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (VIEWS, ROWS, columns), "u2", chunks=(1, ROWS, columns))
        for view in range(VIEWS):
            data[view] = random.poisson(expected[view], (ROWS, columns))
        file["exchange/data_white"] = random.poisson(PHOTONS, (20, ROWS, columns)).astype("u2")
        file["exchange/theta"] = angles
    return path


def _stage_seconds(source: Path, scan: Path, output: Path, *flags: str) -> dict[str, float]:
    """Run the command of the package in `source`. A stage begins when the command first names it."""
    command = [sys.executable, "-m", "dtomo", "reconstruct", scan, output, "--overwrite", *flags]
    environment = os.environ | {"PYTHONPATH": str(source)}
    beginnings = {"starting": time.perf_counter()}
    printed = []
    with subprocess.Popen(
        command, cwd=source, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout:
            printed.append(line)
            for stage in STAGES:
                if line.startswith(stage):
                    beginnings.setdefault(stage, time.perf_counter())
    if process.returncode:
        raise RuntimeError("".join(printed))
    spans = pairwise([*beginnings.values(), time.perf_counter()])
    return {stage: end - start for stage, (start, end) in zip(beginnings, spans, strict=True)}


def _error(volume: Path) -> float:
    phantom = ATTENUATION * dtomo.problems.shepp_logan(COLUMNS, supersampling=2)
    slices = zarr.open_array(volume / "0", mode="r")[::4]
    return float(np.linalg.norm(slices - phantom) / np.linalg.norm(phantom) / np.sqrt(len(slices)))
