"""Whole scans of full size, with the plain command, beside their plans and the truth. It takes hours.

The scans and the volumes go into `DTOMO_BENCHMARK_DIR`, or else the temporary folder, which needs 65 GB.
A picture of each run is left in the temporary folder.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import tifffile
import zarr
from matplotlib.image import imsave

import dtomo
from benchmarks.foam import Foam
from benchmarks.measuring import Rows, Watched, watched
from dtomo.geometry import CircularGeometry, Grid

PHOTONS = 10_000  # a pixel, without the object
DEPTH = 1.5  # the line integral through the cylinder's middle
BALLS = 1500
AXIS_OFF_THE_MIDDLE = 7.3  # columns
PIXEL_MM = 0.2
HEIGHTS = 0.15, 0.5, 0.85  # of the slices that are compared. A cone's outer ones are not seen from all sides.
VIEWS_AT_ONCE = 16
SHRINKING = 4  # of a whole slice in the picture
GB = 1e9


@dataclass(frozen=True)
class FoamScan:
    geometry: CircularGeometry
    foam: Foam
    path: Path

    @classmethod
    def of(cls, geometry: CircularGeometry, path: Path) -> "FoamScan":
        return cls(geometry, Foam.filling(geometry.grid(), BALLS), path)

    @property
    def attenuation(self) -> float:
        return DEPTH / (2 * self.foam.radius)

    def counts(self) -> Iterator[np.ndarray]:
        """View by view. At so many photons the noise is normal, and a pool of it is quicker than fresh draws."""
        pixels = int(np.prod(self.geometry.detector_shape))
        random = np.random.default_rng(0)
        pool = random.standard_normal(16 * pixels, np.float32)
        offsets = random.integers(0, 15 * pixels, self.geometry.views)
        vectors = self.geometry.vectors()

        def view(number: int) -> np.ndarray:
            expected = self.foam.projection(self.geometry, vectors[number], fine=1)
            expected = PHOTONS * np.exp(np.float32(-self.attenuation) * expected)
            noise = pool[offsets[number] :][:pixels].reshape(expected.shape)
            return (expected + np.sqrt(expected) * noise + 0.5).astype("u2")

        with ThreadPoolExecutor() as threads:
            for first in range(0, len(vectors), VIEWS_AT_ONCE):
                yield from threads.map(view, range(len(vectors))[first : first + VIEWS_AT_ONCE])

    def truth(self, index: int) -> np.ndarray:
        grid = self.geometry.grid()
        nz, ny, nx = grid.shape
        height = grid.z_middle + (index - (nz - 1) / 2) * grid.voxel[0]
        return self.attenuation * self.foam.volume(Grid((1, ny, nx), grid.voxel, height))[0]

    def beside_the_truth(self, output: Path) -> list[tuple[np.ndarray, np.ndarray]]:
        """Slices from the bottom, the middle and the top."""
        volume = zarr.open_array(output / "0", mode="r")
        return [(volume[index], self.truth(index)) for index in (int(height * volume.shape[0]) for height in HEIGHTS)]

    def draw(self, pairs: list[tuple[np.ndarray, np.ndarray]], picture: Path) -> None:
        """For each slice: all of it, a part of it pixel for pixel, and that part of the truth."""
        step = SHRINKING
        side = len(pairs[0][0][::step])
        part = np.s_[side : 2 * side, side // 4 : side // 4 + side]
        rows = [[found[::step, ::step], found[part], truth[part]] for found, truth in pairs]
        imsave(picture, np.block(rows), vmin=-0.2 * self.attenuation, vmax=2.2 * self.attenuation, cmap="gray")


def parallel_scan(folder: Path, rows: int = 2048, columns: int = 2048, views: int = 1800) -> FoamScan:
    """Data Exchange, with a frame a chunk."""
    angles = np.linspace(0, 180, views, endpoint=False)
    geometry = dtomo.ParallelBeam(angles, (rows, columns), center=(columns - 1) / 2 + AXIS_OFF_THE_MIDDLE)
    scan = FoamScan.of(geometry, folder / "parallel.h5")
    with h5py.File(scan.path, "w") as file:
        data = file.create_dataset("exchange/data", geometry.shape, "u2", chunks=(1, rows, columns))
        for number, view in enumerate(scan.counts()):
            data[number] = view
        flats = np.random.default_rng(1).poisson(PHOTONS, (20, rows, columns))
        file["exchange/data_white"] = flats.astype("u2")
        file["exchange/theta"] = angles
    return scan


def nikon_scan(folder: Path, side: int = 2000, views: int = 3142) -> FoamScan:
    """The source is 2.8 widths from the axis, and the magnification is 2."""
    to_axis = 1.4 * side * PIXEL_MM
    geometry = dtomo.ConeBeam(
        np.linspace(0, 360, views, endpoint=False),
        (side, side),
        source_to_axis=to_axis,
        source_to_detector=2 * to_axis,
        pixel_size=PIXEL_MM,
        center=(side - 1) / 2 + AXIS_OFF_THE_MIDDLE,
    )
    scan = FoamScan.of(geometry, folder / f"nikon-{side}")
    scan.path.mkdir()
    settings = {
        "Name": "foam",
        "Projections": views,
        "InitialAngle": 0,
        "AngularStep": 360 / views,
        "SrcToObject": to_axis,
        "SrcToDetector": 2 * to_axis,
        "DetectorPixelsX": side,
        "DetectorPixelsY": side,
        "DetectorPixelSizeX": PIXEL_MM,
        "DetectorPixelSizeY": PIXEL_MM,
        "WhiteLevel": PHOTONS,
    }
    (scan.path / "foam.xtekct").write_text(
        "[XTekCT]\n" + "".join(f"{name}={value}\n" for name, value in settings.items())
    )
    for number, view in enumerate(scan.counts(), 1):
        tifffile.imwrite(scan.path / f"foam_{number:04d}.tif", view)
    return scan


def row_for(what: str, scan: FoamScan, method: str, *, is_killed: bool = False) -> tuple[str, str, str]:
    """Run the command. One that `is_killed` half way is resumed, and both parts count."""
    output = scan.path.with_name("volume.zarr")
    arguments = "reconstruct", scan.path, output, "--method", method
    dry_run = [sys.executable, "-m", "dtomo", *arguments, "--dry-run", "--json"]
    plan = json.loads(subprocess.run(dry_run, capture_output=True, check=True).stdout)
    scratch = output.with_name("volume.zarr.scratch")
    runs: list[Watched] = []
    if is_killed:
        runs.append(watched(*arguments, scratch=scratch, kill_after=plan["seconds"] / 2))
    runs.append(watched(*arguments, *["--resume"] * is_killed, scratch=scratch))
    print(*(run.told + run.output for run in runs), file=sys.stderr)

    seconds = sum(run.seconds for run in runs)
    memory = max(run.worker_bytes for run in runs)
    scratch_bytes = max(run.scratch_bytes for run in runs)
    pairs = scan.beside_the_truth(output)
    scan.draw(pairs, Path(tempfile.gettempdir(), f"dtomo-{scan.path.stem}-{method}.png"))
    errors = ", ".join(f"{np.linalg.norm(found - truth) / np.linalg.norm(truth):.3f}" for found, truth in pairs)
    shutil.rmtree(output)
    return (
        what,
        f"**{seconds / 60:.1f} min** (planned {plan['seconds'] / 60:.1f}); "
        f"memory {memory / GB:.1f} GB ({plan['memory_bytes'] / GB:.1f}); "
        f"scratch {scratch_bytes / GB:.2f} GB ({plan['scratch_bytes'] / GB:.2f}); errors {errors}",
        "1.3× the plan",
    )


def _folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(dir=os.environ.get("DTOMO_BENCHMARK_DIR"))


def _compile_the_kernels(small: FoamScan, *flags: str) -> None:
    output = small.path.with_name("small.zarr")
    for method in ("fbp", "tv"):
        watched("reconstruct", small.path, output, "--method", method, "--overwrite", *flags)


def parallel() -> Rows:
    with _folder() as folder:
        _compile_the_kernels(parallel_scan(Path(folder), rows=16))
        scan = parallel_scan(Path(folder))
        yield row_for("Parallel beam, 2048 rows of 2048 columns, 1,800 views: FBP", scan, "fbp")
        yield row_for("The same by TV, killed half way and resumed", scan, "tv", is_killed=True)


def region() -> Rows:
    """A box of an eighth of each side, off the axis. TV's is set beside whole slices of its own height only."""
    box = np.s_[1100:1356, 500:756, 1200:1456]
    spans = [f"{span.start}:{span.stop}" for span in box]
    with _folder() as folder:
        small = parallel_scan(Path(folder), rows=16)
        larger, part = (small.path.with_name(name) for name in ("larger.zarr", "part.zarr"))
        _compile_the_kernels(small)
        _compile_the_kernels(small, "--region", ":,:64,:64")
        scan = parallel_scan(Path(folder))
        os.sync()  # or else the first run's own syncs would wait for the scan to be written
        for method, beside, flags, place, target in (
            ("fbp", "the whole", [], box, "0.1; 2%"),
            ("tv", "an eighth of the whole", ["--region", spans[0]], (slice(None), *box[1:]), "0.8; 2%"),
        ):
            command = "reconstruct", scan.path, "--method", method, "--overwrite"
            of_the_box = watched(*command, part, "--region", ",".join(spans)).seconds
            of_the_larger = watched(*command, larger, *flags).seconds
            wanted = zarr.open_array(larger / "0", mode="r")[place]
            difference = np.linalg.norm(zarr.open_array(part / "0", mode="r")[:] - wanted) / np.linalg.norm(wanted)
            shutil.rmtree(larger)
            yield (
                f"A box of 256³ in that parallel scan by {method.upper()}, beside {beside}",
                f"{of_the_box:.0f} s, **{of_the_box / of_the_larger:.2f}** of {of_the_larger:.0f} s; "
                f"values differ by {difference:.1%}",
                target,
            )


def cone() -> Rows:
    with _folder() as folder:
        _compile_the_kernels(nikon_scan(Path(folder), 200, 314))
        yield row_for("A Nikon folder of 2000² pixels, 3,142 views: FDK", nikon_scan(Path(folder)), "fbp")


def cone_by_tv() -> Rows:
    with _folder() as folder:
        _compile_the_kernels(nikon_scan(Path(folder), 200, 314))
        yield row_for("A Nikon folder of 1152² pixels, 1,810 views: TV", nikon_scan(Path(folder), 1152, 1810), "tv")
