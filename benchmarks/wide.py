"""From file to volume at a real scan's width, beside ASTRA's FBP, which reads and writes nothing."""

import os
import tempfile
from pathlib import Path

import astra
import h5py
import numpy as np
import zarr

import dtomo
from benchmarks.measuring import Rows, fastest, noise
from benchmarks.stages import stage_seconds

VIEWS, ROWS, COLUMNS = 1800, 256, 2048
AXIS = 1030.8
PHOTONS = 10_000  # a pixel, without the object
ATTENUATION = 6 / COLUMNS  # a pixel, where the phantom is one


def run() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan = write_scan(folder / "wide.h5", ROWS)
        for method in ("fbp", "cgls"):  # these compile the kernels
            stage_seconds(scan, folder / "few.zarr", "--method", method, "--rows", "0:96")

        stages = stage_seconds(scan, folder / "fbp.zarr", "--method", "fbp")
        by_fbp = sum(stages.values())
        a_slice = by_fbp * os.cpu_count() / ROWS
        yield (
            f"FBP of {ROWS} rows of 2048 columns, 1,800 views",
            f"**{by_fbp:.0f} s**, or {1000 * a_slice:.0f} ms a slice and core",
            "",
        )
        yield "Its stages", _shares_of(stages), ""
        yield "Beside ASTRA's FBP on a CPU, in memory", f"{_astra_seconds() / a_slice:.0f}× as fast", ""

        stages = stage_seconds(scan, folder / "default.zarr")
        by_default = sum(stages.values())
        iterations = zarr.open_group(folder / "default.zarr", mode="r").attrs["dtomo"]["summary"]["iterations"]
        steps = "1 iteration" if iterations == 1 else f"{iterations} iterations"
        yield "The default", f"**{by_default:.0f} s** for {steps}, {by_default / by_fbp:.1f}× FBP", ""
        yield "Its stages", _shares_of(stages), ""
        yield (
            "The errors",
            f"FBP {_error(folder / 'fbp.zarr'):.1%}; the default {_error(folder / 'default.zarr'):.1%}",
            "",
        )


def _shares_of(stages: dict[str, float]) -> str:
    return ", ".join(f"{stage} {seconds / sum(stages.values()):.0%}" for stage, seconds in stages.items())


def _astra_seconds() -> float:
    """For one slice, from a tenth of the views."""
    geometry = astra.create_proj_geom("parallel", 1, COLUMNS, np.linspace(0, np.pi, VIEWS // 10, endpoint=False))
    peer = astra.create_projector("linear", geometry, astra.create_vol_geom(COLUMNS, COLUMNS))
    return 10 * fastest(lambda: astra.create_reconstruction("FBP", peer, noise(VIEWS // 10, COLUMNS)), 1, warm=False)


def write_scan(path: Path, rows: int) -> Path:
    """Poisson counts behind exact projections of Shepp and Logan's head, the same slice in every row."""
    angles = np.linspace(0, 180, VIEWS, endpoint=False)
    geometry = dtomo.ParallelBeam(angles, (1, COLUMNS), center=AXIS)
    expected = PHOTONS * np.exp(-ATTENUATION * dtomo.problems.shepp_logan_projections(geometry))
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (VIEWS, rows, COLUMNS), "u2", chunks=(1, rows, COLUMNS))
        for view in range(VIEWS):
            data[view] = random.poisson(expected[view], (rows, COLUMNS))
        file["exchange/data_white"] = random.poisson(PHOTONS, (20, rows, COLUMNS)).astype("u2")
        file["exchange/theta"] = angles
    return path


def _error(volume: Path) -> float:
    phantom = ATTENUATION * dtomo.problems.shepp_logan(COLUMNS, supersampling=2)
    slices = zarr.open_array(volume / "0", mode="r")[::64]
    return float(np.linalg.norm(slices - phantom) / np.linalg.norm(phantom) / np.sqrt(len(slices)))
