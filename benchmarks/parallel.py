"""Parallel beam on one core, beside ASTRA's `linear` projector, and beside svmbir and mbirjax where installed."""

import tempfile
from importlib.util import find_spec

import astra
import dask
import numpy as np

import dtomo
from benchmarks.measuring import Rows, fastest, iteration_seconds, noise, one_core
from benchmarks.peak import multiply_adds_a_second, speed

SIDE, VIEWS, SLICES, ITERATIONS = 512, 360, 64, 10
ANGLES = np.linspace(0, 180, VIEWS, endpoint=False)
UPDATES = SLICES * SIDE**2 * VIEWS


def projector(slices: int):
    return dtomo.projector(dtomo.ParallelBeam(ANGLES, (slices, SIDE)))


def run() -> Rows:
    x, y = noise(SLICES, SIDE, SIDE), noise(VIEWS, SLICES, SIDE)
    geometry = astra.create_proj_geom("parallel", 1, SIDE, np.radians(ANGLES))
    peer, A = astra.create_projector("linear", geometry, astra.create_vol_geom(SIDE, SIDE)), projector(SLICES)
    with one_core():
        yield "The core's limit", f"{multiply_adds_a_second() / 1e9:.0f}·10⁹ multiply-adds a second", ""
        # ASTRA does one slice after another, so its time for one stands for each.
        theirs = (
            fastest(lambda: astra.create_sino(x[0], peer)),
            fastest(lambda: astra.create_backprojection(y[:, 0], peer)),
        )
        ours = fastest(lambda: A @ x), fastest(lambda: A.T @ y)
        alone = fastest(lambda: projector(1) @ x[:1]), fastest(lambda: projector(1).T @ y[:, :1])
        for name, their, our, single in zip(("A·x", "Aᵀ·y"), theirs, ours, alone, strict=True):
            yield (
                f"{name}, 64 slices of 512², 360 views",
                f"**{SLICES * their / our:.0f}×** ASTRA; {speed(UPDATES, our, 2)}",
                "70×",
            )
            yield f"{name}, one slice", f"{their / single:.1f}× ASTRA", "1×"
        their = fastest(lambda: astra.create_reconstruction("CGLS", peer, y[:, 0], ITERATIONS), 1, warm=False)
        our = fastest(lambda: dtomo.solve(A, y, stop=None, max_iterations=ITERATIONS), 1, warm=False)
        yield (
            "A whole solve, 10 CGLS iterations",
            f"**{SLICES * their / our:.0f}×** ASTRA; {speed(2 * ITERATIONS * UPDATES, our, 2)}",
            "50×",
        )
        for name, times in (("svmbir", _svmbir), ("mbirjax", _mbirjax)):
            figure = (
                " and ".join(f"{their / our:.0f}×" for their, our in zip(times(x, y), ours, strict=True))
                if find_spec(name)
                else "not installed"
            )
            yield f"A·x and Aᵀ·y beside {name}", figure, ""

    seconds = []
    for threads in (1, 2):
        with dask.config.set(num_workers=threads):
            seconds.append(iteration_seconds(projector(128), noise(VIEWS, 128, SIDE)))
    yield "CGLS on 128 slices, two threads", f"{seconds[0] / seconds[1]:.2f}× one", "1.7×"


def _svmbir(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """On a tenth of the views. Its stored matrix is made in a first call, which is not timed."""
    import svmbir

    with tempfile.TemporaryDirectory() as folder:
        options = {"num_threads": 1, "svmbir_lib_path": folder, "verbose": 0, "roi_radius": SIDE}
        svmbir.project(x[:1], np.radians(ANGLES[::10]), SIDE, **options)
        forward = fastest(lambda: svmbir.project(x[:16], np.radians(ANGLES[::10]), SIDE, **options), 1, warm=False)
        back = fastest(lambda: svmbir.backproject(y[::10, :16], np.radians(ANGLES[::10]), **options), 1, warm=False)
    return 10 * forward * SLICES / 16, 10 * back * SLICES / 16


def _mbirjax(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """On a tenth of the views. It leaves out the corners, which is not counted against it."""
    import mbirjax

    model, volume = (
        mbirjax.ParallelBeamModel((VIEWS // 10, SLICES, SIDE), np.radians(ANGLES[::10])),
        x.transpose(1, 2, 0),
    )
    return 10 * fastest(lambda: np.asarray(model.forward_project(volume)), 1), 10 * fastest(
        lambda: np.asarray(model.back_project(y[::10])), 1
    )
