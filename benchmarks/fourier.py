"""The Fourier model at a real width on one core, beside ASTRA's `linear` projector and our own Joseph pair."""

import astra
import numpy as np

import dtomo
from benchmarks.measuring import Rows, fastest, noise, one_core

SIDE, VIEWS, SLICES = 2048, 1800, 16
ANGLES = np.linspace(0, 180, VIEWS, endpoint=False)
PEER_THINNING = 10  # ASTRA is timed on one slice, and on one view in so many


def run() -> Rows:
    x = noise(SLICES, SIDE, SIDE)
    y = noise(VIEWS, SLICES, SIDE)
    geometry = dtomo.ParallelBeam(ANGLES, (SLICES, SIDE))
    fourier = dtomo.projector(geometry, model="fourier")
    joseph = dtomo.projector(geometry)
    peer_geometry = astra.create_proj_geom("parallel", 1, SIDE, np.radians(ANGLES[::PEER_THINNING]))
    peer = astra.create_projector("linear", peer_geometry, astra.create_vol_geom(SIDE, SIDE))
    peer_y = np.ascontiguousarray(y[::PEER_THINNING, 0])

    products = {
        "A·x": (lambda: astra.create_sino(x[0], peer), lambda A: A @ x),
        "Aᵀ·y": (lambda: astra.create_backprojection(peer_y, peer), lambda A: A.T @ y),
    }
    with one_core():
        for name, (theirs, ours) in products.items():
            by_astra = PEER_THINNING * fastest(theirs, 2, warm=False)
            by_fourier = fastest(lambda product=ours: product(fourier)) / SLICES
            by_joseph = fastest(lambda product=ours: product(joseph), 1) / SLICES
            figure = (
                f"**{by_astra / by_fourier:.0f}×** ASTRA, {by_joseph / by_fourier:.0f}× our Joseph; "
                f"{1000 * by_fourier:.0f} ms a slice"
            )
            yield f"{name}, 16 slices of 2048², 1,800 views", figure, "700×"
