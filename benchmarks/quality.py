"""The picture's error and its cost: FBP, the default and TV on analytic foams, beside svmbir and FDK."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import dtomo
from benchmarks.foam import Foam, measured
from benchmarks.measuring import Rows, parallel_scan

DEPTH = 1.6  # the line integral across the whole grid, at the cylinder's value
# Views for each column, photons a pixel, the blur of the noise in columns, clouds, and the target.
SCANS = {
    "Usual dose": (1.5, 10_000, 0.0, 0, "0.55"),
    "300 photons": (1.5, 300, 0.0, 0, "0.55"),
    "Blurred noise": (1.5, 2_000, 0.7, 0, "0.55"),
    "A fifth of the views": (0.3, 10_000, 0.0, 0, "0.55"),
    "With clouds": (1.5, 10_000, 0.0, 40, "0.65"),
}


def exact_foam(geometry: Any, clouds: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A foam's exact projections, and its volume."""
    grid = geometry.grid()
    foam = Foam.filling(grid, balls=300, clouds=clouds)
    value = np.float32(DEPTH / (2 * grid.radius))
    return foam.projections(geometry) * value, foam.volume(grid) * value


def foam_scan(geometry: Any, photons: float, blur: float = 0.0, clouds: int = 0) -> tuple[np.ndarray, np.ndarray]:
    exact, truth = exact_foam(geometry, clouds)
    return measured(exact, photons, blur), truth


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def error(x: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(x) - truth) / np.linalg.norm(truth))


def compared(b: np.ndarray, geometry: Any, truth: np.ndarray, slices: slice, direct: str) -> str:
    """The better of the ramp and Hann's window, the default, and TV, each from the array to the stored volume."""
    run = partial(dtomo.reconstruct, b, geometry=geometry.replace(center=geometry.center))
    filtered = [timed(partial(run, method="fbp", filter=window)) for window in ("ramp", "hann")]
    least, direct_seconds = min((error(result.x[slices], truth[slices]), seconds) for result, seconds in filtered)
    default, default_seconds = timed(run)
    tv, tv_seconds = timed(partial(run, method="tv"))
    tv_error = error(tv.x[slices], truth[slices])
    return (
        f"{direct} {least:.3f} in {direct_seconds:.1f} s; "
        f"default {error(default.x[slices], truth[slices]):.3f} in {default_seconds:.1f} s; "
        f"TV {tv_error:.3f} in {tv_seconds:.1f} s, **{tv_error / least:.2f} in {tv.iterations}**"
    )


def by_svmbir(b: np.ndarray, geometry: Any, truth: np.ndarray, cache: str) -> str:
    """With its defaults. It caches its matrix, which is made first and not timed."""
    import svmbir

    angles = np.radians(geometry.angles_deg)
    svmbir.recon(b[:, :1], angles, svmbir_lib_path=cache, verbose=0, max_iterations=1)
    x, seconds = timed(partial(svmbir.recon, b, angles, svmbir_lib_path=cache, verbose=0))
    # Its axes are its own, so the best of the square's eight symmetries counts.
    least = min(error(np.rot90(side, turns, (1, 2)), truth) for side in (x, x[:, ::-1]) for turns in range(4))
    return f"svmbir {least:.3f} in {seconds:.1f} s"


def run(columns: int = 200, rows: int = 16, wide: int = 1024) -> Rows:
    with tempfile.TemporaryDirectory() as cache:
        for number, (name, (views, photons, blur, clouds, target)) in enumerate(SCANS.items()):
            geometry = parallel_scan(columns, round(views * columns), rows)
            b, truth = foam_scan(geometry, photons, blur, clouds)
            if number == 0:
                compared(b, geometry, truth, slice(None), "FBP")  # which compiles
            ours = compared(b, geometry, truth, slice(None), "FBP")
            yield name, f"{ours}; {by_svmbir(b, geometry, truth, cache)}", target

    angles = np.linspace(0, 360, columns * 3 // 2, endpoint=False)
    distances = {"source_to_axis": 2.8 * columns, "source_to_detector": 5.6 * columns}
    cone = dtomo.ConeBeam(angles, (2 * rows, columns), pixel_size=2, **distances)
    b, truth = foam_scan(cone, 1_000)
    seen_by_all_views = slice(rows // 4, -(rows // 4))
    yield "Cone, 1,000 photons", compared(b, cone, truth, seen_by_all_views, "FDK"), ""

    geometry = parallel_scan(2 * wide, 1801 * wide // 1024, 4)
    b = measured(Foam.filling(geometry.grid()).projections(geometry) * np.float32(DEPTH / wide / 2), 10_000)
    _, seconds = timed(partial(dtomo.preview, b, geometry=geometry))
    yield f"`preview` of {2 * wide} columns and {geometry.views:,} views", f"**{seconds:.0f} s**", "60 s"
