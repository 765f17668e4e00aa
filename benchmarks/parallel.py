"""Parallel beam on one core, beside ASTRA's `linear` projector, and beside svmbir and mbirjax where installed."""

import tempfile
from importlib.util import find_spec

import astra
import dask
import numpy as np

import dtomo
from benchmarks.measuring import Rows, fastest, fastest_in_turn, iteration_seconds, noise, one_core
from benchmarks.peak import multiply_adds_a_second, speed

SIDE, VIEWS, SLICES, ITERATIONS = 512, 360, 64, 10
ANGLES = np.linspace(0, 180, VIEWS, endpoint=False)
UPDATES = SLICES * SIDE**2 * VIEWS


def projector(slices: int):
    return dtomo.projector(dtomo.ParallelBeam(ANGLES, (slices, SIDE)))


def run() -> Rows:
    x, y = noise(SLICES, SIDE, SIDE), noise(VIEWS, SLICES, SIDE)
    geometry = astra.create_proj_geom("parallel", 1, SIDE, np.radians(ANGLES))
    peer = astra.create_projector("linear", geometry, astra.create_vol_geom(SIDE, SIDE))
    A, one = projector(SLICES), projector(1)
    with one_core():
        yield "The core's limit", f"{multiply_adds_a_second() / 1e9:.0f}·10⁹ multiply-adds a second", ""
        # ASTRA does one slice after another, so its time for one stands for each.
        forward = fastest_in_turn(lambda: astra.create_sino(x[0], peer), lambda: A @ x, lambda: one @ x[:1])
        back = fastest_in_turn(
            lambda: astra.create_backprojection(y[:, 0], peer), lambda: A.T @ y, lambda: one.T @ y[:, :1]
        )
        for name, (their, our, single) in {"A·x": forward, "Aᵀ·y": back}.items():
            yield f"{name}, 64 slices of 512², 360 views", _beside_astra(their, our, 1), ""
            yield f"{name}, one slice", f"{their / single:.1f}× ASTRA", "1×"
        their, our = fastest_in_turn(
            lambda: astra.create_reconstruction("CGLS", peer, y[:, 0], ITERATIONS),
            lambda: dtomo.solve(A, y, stop=None, max_iterations=ITERATIONS),
            repeats=3,
        )
        yield "A whole solve, 10 CGLS iterations", _beside_astra(their, our, 2 * ITERATIONS), ""
        for name, times in (("svmbir", _svmbir), ("mbirjax", _mbirjax)):
            figure = "not installed"
            if find_spec(name):
                their_forward, their_back = times(x, y)
                figure = f"{their_forward / forward[1]:.0f}× and {their_back / back[1]:.0f}×"
            yield f"A·x and Aᵀ·y beside {name}", figure, ""

    def iteration(threads: int) -> float:
        with dask.config.set(num_workers=threads):
            return iteration_seconds(projector(128), noise(VIEWS, 128, SIDE))

    alone, together = np.min([[iteration(1), iteration(2)] for _ in range(3)], axis=0)
    yield "CGLS on 128 slices, two threads", f"{alone / together:.2f}× one", "1.7×"


def _beside_astra(their: float, our: float, products: int) -> str:
    return f"**{SLICES * their / our:.0f}×** ASTRA; {speed(products * UPDATES, our, 2)}"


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

    model = mbirjax.ParallelBeamModel((VIEWS // 10, SLICES, SIDE), np.radians(ANGLES[::10]))
    forward = fastest(lambda: np.asarray(model.forward_project(x.transpose(1, 2, 0))), 1)
    back = fastest(lambda: np.asarray(model.back_project(y[::10])), 1)
    return 10 * forward, 10 * back
