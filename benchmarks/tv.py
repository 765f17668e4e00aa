"""Total variation beside FBP, from file to volume, on a wide parallel-beam scan and on a cone."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import zarr

from benchmarks.measuring import Rows, cone_scan, parallel_scan
from benchmarks.quality import exact_foam
from benchmarks.stages import stage_seconds
from dtomo.geometry import CircularGeometry

PHOTONS = 10_000  # a pixel, without the object
ROWS_OF_THE_WIDE_FOAM = 16  # which are mirrored to fill the detector


@dataclass(frozen=True)
class FoamScan:
    name: str
    path: Path
    flags: tuple[str, ...]  # what the file does not state
    truth: np.ndarray  # of some slices
    first_slice: int

    def error(self, volume: Path) -> float:
        x = zarr.open_array(volume / "0", mode="r")[self.first_slice : self.first_slice + len(self.truth)]
        return float(np.linalg.norm(x - self.truth) / np.linalg.norm(self.truth))


def wide_foam(folder: Path, rows: int = 128, columns: int = 2048, views: int = 1800) -> FoamScan:
    geometry = parallel_scan(columns, views, ROWS_OF_THE_WIDE_FOAM)
    exact, truth = exact_foam(geometry)
    mirrored = np.pad(np.arange(ROWS_OF_THE_WIDE_FOAM), (0, rows - ROWS_OF_THE_WIDE_FOAM), "symmetric")
    path = _write_counts(folder / f"wide-{columns}.h5", exact, mirrored, geometry)
    return FoamScan(f"{rows} rows of {columns} columns, {views:,} views", path, (), truth, 0)


def cone_foam(folder: Path, side: int = 256, views: int = 400) -> FoamScan:
    geometry = cone_scan(side, views)
    exact, truth = exact_foam(geometry)
    path = _write_counts(folder / f"cone-{side}.h5", exact, np.arange(side), geometry)
    flags = (
        *("--source-to-axis", str(geometry.source_to_axis)),
        *("--source-to-detector", str(geometry.source_to_detector)),
        *("--pixel-size", str(geometry.pixel_size)),
    )
    unseen = side // 8  # slices at each end, which not all views see
    return FoamScan(f"A cone of {side}³, {views} views", path, flags, truth[unseen:-unseen], unseen)


def _write_counts(path: Path, exact: np.ndarray, rows: np.ndarray, geometry: CircularGeometry) -> Path:
    """Poisson counts behind those `rows` of the `exact` projections, a frame a chunk."""
    random = np.random.default_rng(0)
    frame = len(rows), exact.shape[2]
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (len(exact), *frame), "u2", chunks=(1, *frame))
        for view, projection in enumerate(exact):
            data[view] = random.poisson(PHOTONS * np.exp(-projection[rows]))
        file["exchange/data_white"] = np.full((2, *frame), PHOTONS, "u2")
        file["exchange/theta"] = geometry.angles_deg
    return path


def run() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        output = folder / "volume.zarr"
        for make in (wide_foam, cone_foam):
            scan = make(folder)
            stage_seconds(scan.path, output, *scan.flags, "--method", "tv")  # which compiles the kernels
            by_fbp = stage_seconds(scan.path, output, *scan.flags, "--method", "fbp", "--filter", "hann")
            fbp_error = scan.error(output)
            by_tv = stage_seconds(scan.path, output, *scan.flags, "--method", "tv")
            tv_error = scan.error(output)
            rounds = zarr.open_group(output, mode="r").attrs["dtomo"]["summary"]["rounds"]

            fbp_seconds = sum(by_fbp.values())
            tv_seconds = sum(by_tv.values())
            times = f"FBP {fbp_seconds:.0f} s; TV {tv_seconds:.0f} s in {rounds}, **{tv_seconds / fbp_seconds:.1f}×**"
            yield scan.name, times, ""
            yield "Its error", f"FBP {fbp_error:.3f}; TV {tv_error:.3f}, **{tv_error / fbp_error:.2f}**", "0.55"
