"""A prediction for large clusters, from the kernels' speed and the scheduler's cost for a block, both measured here."""

from unittest.mock import patch

import numpy as np

import dtomo
from benchmarks.cluster import tiny
from benchmarks.measuring import Rows, iteration_seconds, noise, one_core, workers


def _ungrouped(blocks: int, client) -> float:
    """Tiny blocks would share tasks, and a large volume's do not. The scheduler runs in this process."""
    with patch("dtomo.pipeline.execution.TASK_SECONDS", 0):
        return iteration_seconds(*tiny(blocks), 8, client=client)


def run() -> Rows:
    with one_core():
        small = dtomo.projector(dtomo.ParallelBeam(np.arange(360) / 2, (64, 512)))
        an_update = iteration_seconds(small, noise(360, 64, 512), 2) / (360 * small.shape[1])
    with workers(2) as client:
        one, many = (_ungrouped(blocks, client) for blocks in (4, 64))
    a_block = (many - one) / 60
    yield (
        "Measured",
        f"{1e12 * an_update:.0f} ps for a voxel and view in an iteration; {1e3 * a_block:.1f} ms a block",
        "",
    )
    for side in (2048, 4096):
        whole = dtomo.projector(dtomo.ParallelBeam(np.linspace(0, 180, side, endpoint=False), (side, side)))
        work = an_update * side**4
        for cores in (64, 256, 1024, 4096):
            A = next(whole.cuts(cores))
            blocks = len(A.domain.homes)
            # Sharing a slab adds a task to hand each part round, for each product: twice the tasks.
            seconds = work / blocks * -(-blocks // cores) + one + a_block * blocks * (1 + (A.parts > 1))
            yield (
                f"Predicted: {side}³ on {cores:,} cores",
                f"{seconds:.0f} s an iteration in {blocks:,} blocks, {work / cores / seconds:.0%} efficient",
                "",
            )
