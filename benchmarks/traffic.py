"""The bytes that pass between three workers in an iteration of CGLS, with the plan's cut and with shared slabs."""

import tempfile

import numpy as np
from distributed import Client, Worker

import dtomo
from benchmarks.measuring import Rows, noise, workers

VIEWS, ROWS, COLUMNS = 180, 96, 256
FEW, MANY = 2, 10  # iterations. The difference leaves out reading and writing.


def _received(dask_worker: Worker) -> int:
    """Since the last call."""
    total = sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)
    dask_worker.transfer_incoming_log.clear()
    return total


def _bytes_an_iteration(client: Client, geometry: dtomo.ParallelBeam | dtomo.ConeBeam, slices: int | None) -> float:
    A = dtomo.projector(geometry, block_slices=slices)
    b = noise(VIEWS, ROWS, COLUMNS)
    moved = []
    for iterations in FEW, MANY:
        with tempfile.TemporaryDirectory() as scratch:
            dtomo.solve(A, b, client=client, scratch=scratch, stop=None, max_iterations=iterations)
        moved.append(sum(client.run(_received).values()))
    return max(0, moved[1] - moved[0]) / (MANY - FEW)


def run() -> Rows:
    angles = np.arange(VIEWS) * 360 / VIEWS
    geometries = {
        "Parallel beam": dtomo.ParallelBeam(angles / 2, (ROWS, COLUMNS)),
        "Cone beam": dtomo.ConeBeam(angles, (ROWS, COLUMNS), source_to_axis=800, source_to_detector=1200),
    }
    volume = 4 * ROWS * COLUMNS**2
    with workers(3, memory_limit="2GiB") as client:
        for name, geometry in geometries.items():
            planned, shared = (_bytes_an_iteration(client, geometry, slices) for slices in (None, ROWS))
            measured = f"**{planned / 1e6:.2g} MB**, against {shared / 1e6:.0f} MB with one slab that all share"
            yield f"{name}, a volume of {volume / 1e6:.0f} MB", measured, "less than the volume"
