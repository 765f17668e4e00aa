"""From file to volume with no flags, beside the first release."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import zarr

import dtomo
from benchmarks.first_release import CHECKOUT, stage_seconds, unpacked_release
from benchmarks.measuring import Rows

VIEWS, ROWS, COLUMNS = 1800, 32, 2048
AXIS = 1030.8
PHOTONS = 10_000  # a pixel, without the object
ATTENUATION = 6 / COLUMNS  # a pixel, where the phantom is one


def run() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = unpacked_release(folder / "release")
        yield from _wide_scan(folder, release)


def _wide_scan(folder: Path, release: Path) -> Rows:
    scan = _write_scan(folder / "wide.h5", COLUMNS)
    output = folder / "wide.zarr"
    # These compile the kernels.
    stage_seconds(release, _write_scan(folder / "narrow.h5", 64), output)
    stage_seconds(CHECKOUT, scan, output, "--max-iterations", "2")
    stage_seconds(CHECKOUT, scan, output, "--method", "fbp")

    then = sum(stage_seconds(release, scan, output).values())
    error_then = _error(output)
    stages = stage_seconds(CHECKOUT, scan, output)
    now = sum(stages.values())
    error_now = _error(output)
    iterations = zarr.open_group(output, mode="r").attrs["dtomo"]["summary"]["iterations"]
    by_fbp = sum(stage_seconds(CHECKOUT, scan, output, "--method", "fbp").values())

    steps = "1 iteration" if iterations == 1 else f"{iterations} iterations"
    figure = f"**{now:.0f} s** for {steps}, {then / now:.1f}× as fast as the first release"
    yield "32 rows of 2048 columns, 1,800 views", figure, "7×"
    yield "Its error against the phantom", f"{error_now:.1%}, {error_now / error_then:.2f}× the release's", "1.05×"
    yield "Its stages", ", ".join(f"{stage} {seconds / now:.0%}" for stage, seconds in stages.items()), ""
    yield "The same with `--method fbp`", f"{by_fbp:.0f} s, with an error of {_error(output):.1%}", ""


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


def _error(volume: Path) -> float:
    phantom = ATTENUATION * dtomo.problems.shepp_logan(COLUMNS, supersampling=2)
    slices = zarr.open_array(volume / "0", mode="r")[::4]
    return float(np.linalg.norm(slices - phantom) / np.linalg.norm(phantom) / np.sqrt(len(slices)))
