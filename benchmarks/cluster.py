"""What the cluster itself costs: an iteration whose kernels take no time."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import dtomo
from benchmarks.measuring import Rows, iteration_seconds, noise, workers


def tiny(blocks: int):
    return dtomo.projector(dtomo.ParallelBeam(np.arange(0, 180, 6), (blocks, 32)), block_slices=1), noise(
        30, blocks, 32
    )


def run() -> Rows:
    with workers(2) as client:
        for blocks in (1, 4, 64):
            seconds = iteration_seconds(*tiny(blocks), 25, client=client)
            yield (
                f"A CGLS iteration on {blocks} tiny block{'s' * (blocks > 1)}, two workers",
                f"{1e3 * seconds:.0f} ms",
                f"{100 + 4 * blocks} ms",
            )

        counts = []
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(dtomo.solve, *tiny(16), method="sirt", stop=None, max_iterations=300, client=client)
            while not running.done():
                counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
                time.sleep(0.2)
        seconds, half = running.result().history["seconds"], len(counts) // 2
        yield (
            "Most tasks on the scheduler, in each half of 300 iterations",
            f"{max(counts[:half])} and {max(counts[half:])}",
            "bounded",
        )
        yield (
            "The last 50 of those iterations",
            f"{np.median(seconds[-50:]) / np.median(seconds[:50]):.2f}× the time of the first 50",
            "1×",
        )
    A, b, _ = dtomo.problems.deriv2(32)
    yield "A CGLS iteration on a 32×32 system, without a cluster", f"{1e6 * iteration_seconds(A, b, 50):.0f} µs", ""
