"""Large clusters by simulation: the real plan, driver, graph and scheduler, with waits in the place of the kernels."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import dask
import numpy as np
from distributed import Client, LocalCluster

import dtomo
from benchmarks import ghosts
from benchmarks.measuring import GIB, Rows, cone_scan, fastest, noise, one_core, parallel_scan
from dtomo.blocks import Vector
from dtomo.blocks.cluster import Cluster
from dtomo.blocks.executors import computed_here
from dtomo.blocks.workers import Resources
from dtomo.driver.control import Control
from dtomo.driver.loop import drive
from dtomo.driver.scheme import Scheme
from dtomo.driver.setting_up import SolveInputs
from dtomo.kernels import arithmetic
from dtomo.pipeline.jobs.scan_costs import READING_SECONDS_A_VALUE, WITH_SMALLER_LEVELS
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.session import Session
from dtomo.pipeline.solving.execution import PlannedExecution
from dtomo.pipeline.solving.slabs import ledger, passes, slab_tasks
from dtomo.pipeline.solving.slabs.slab_plans import plan_for_a_scan
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.krylov.cgls import CGLS
from dtomo.store import drafts

THREADS = 64  # of a node
MEMORY = 256 * GIB
COUNT_BYTES = 2
ITERATIONS = 20
SIMULATED_CONE_ITERATIONS = 2
INPUTS = SolveInputs(options=checked_for_method({"stop": None, "max_iterations": ITERATIONS, "noise_norm": 1.0}))
QUIET = {  # these workers only wait, so their memory means nothing
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.admin.large-graph-warning-threshold": "100MB",
}


def run() -> Rows:
    node = _measured_node()
    for cores, targets in (1024, ("80%", "70%")), (4096, ("", "")):
        with _cluster(cores // THREADS, processes=True) as session:
            yield f"Parallel 4096³ on {cores:,} cores", _parallel(session, cores, node), targets[0]
        # The cone's ghosts are patched into this process, so its nodes share the scheduler's interpreter.
        with _cluster(cores // THREADS, processes=False) as session:
            yield f"Cone 2048³ on {cores:,} cores", _cone(session, cores, node), targets[1]


def _measured_node() -> ghosts.Node:
    with one_core():
        A = dtomo.projector(cone_scan(384, 96), volume_shape=(128, 384, 384))
        x = noise(*A.volume_shape)
        y = A @ x
        samples = x.size * 96
        values = noise(1 << 25)
        a_pass = fastest(lambda: arithmetic.add_scaled(values, values, 2.0))
        return ghosts.Node(
            THREADS,
            fastest(lambda: A @ x, 1) / samples,
            fastest(lambda: A.T @ y, 1) / samples,
            3 * values.nbytes / a_pass,
        )


@contextmanager
def _cluster(nodes: int, processes: bool) -> Iterator[Session]:
    with (
        dask.config.set(QUIET),
        LocalCluster(
            n_workers=nodes,
            threads_per_worker=THREADS,
            processes=processes,
            memory_limit=0,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(_warm_up)
        yield Session(Control(), Cluster(client=client))


def _warm_up() -> None:
    """A worker imports this module to call it. Real ones have read the scan by now, and have made their imports."""


def _plan(A, cores: int) -> Plan:
    nodes = cores // THREADS
    return plan_for_a_scan(A, INPUTS, Resources(nodes, cores, nodes * MEMORY, MEMORY // THREADS), None)


def _cone(session: Session, cores: int, node: ghosts.Node) -> str:
    plan = _plan(dtomo.projector(cone_scan(2048, 2048)), cores)
    assert plan.way == "in memory"
    A = plan.operator
    executor = PlannedExecution.of(plan, session, None).executor
    counts = []
    submit = Cluster._submit

    def counting(self, fusion, gather):
        counts.append(len(fusion.tasks))
        return submit(self, fusion, gather)

    with ghosts.in_the_place_of_blocks(node), patch.object(Cluster, "_submit", counting):
        began = time.perf_counter()
        b = executor.evaluate(Vector.load(A.range, ghosts.Ghost(A.range.shape)))
        reading = time.perf_counter() - began
        start, *steps = drive(Scheme(CGLS(A, b), [], SIMULATED_CONE_ITERATIONS), executor).history["seconds"]
    writing = A.domain.nbytes / ghosts.STORAGE / plan.resources.workers
    seconds = reading + start + ITERATIONS * np.mean(steps) + writing
    samples = A.views * A.domain.size
    work = samples * (node.back_seconds + ITERATIONS * (node.forward_seconds + node.back_seconds))
    iteration = f"{np.mean(steps):.1f} s and {counts[-1]} tasks an iteration"
    return f"**{work / cores / seconds:.0%}** efficient: {iteration}, in memory"


def _parallel(session: Session, cores: int, node: ghosts.Node) -> str:
    plan = _plan(dtomo.projector(parallel_scan(4096, 4096), model="fourier"), cores)
    assert plan.slabs and not plan.slabs.take_turns  # no core has a second slab
    A = plan.operator
    own = A.for_slices(slice(0, plan.slabs.thickness))
    with one_core():
        x = computed_here(Vector.full(own.domain, 1))
        a_step = (
            fastest(lambda: own.T @ (own @ x), 1) + 7 * (own.domain.nbytes + own.range.nbytes) / node.bytes_a_second
        )
    storage = ghosts.STORAGE / THREADS  # all threads of a node read at once
    reading = _Reading(own.range.size * COUNT_BYTES / storage, own.range.size * READING_SECONDS_A_VALUE)
    writing = own.domain.nbytes * WITH_SMALLER_LEVELS / storage

    everything = tuple(slice(0, length) for length in A.domain.shape)
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,  # one disk cannot stand for those of all nodes
        drafts.opened(folder) as draft,
        patch.object(slab_tasks, "condense", partial(_condense, reading, ITERATIONS * a_step)),
        patch.object(slab_tasks, "expand", partial(_expand, reading, ITERATIONS * a_step + writing)),
    ):
        began = time.perf_counter()
        execution = replace(PlannedExecution.of(plan, session, None), control=Control())
        volume = SimpleNamespace(levels=[SimpleNamespace(location=folder, draft=draft)])
        passes.solve_by_slabs(
            execution, ghosts.Ghost(A.range.shape), INPUTS, everything, volume, ledger.Ledger(folder, draft)
        )
        seconds = time.perf_counter() - began
    work = 2 * ITERATIONS * a_step * plan.slabs.count
    tasks = 2 * plan.slabs.count
    return f"**{work / cores / seconds:.0%}** efficient: {seconds:.0f} s and {tasks:,} tasks in all, slab by slab"


_cached: set[int] = set()  # the slabs whose counts this node has read


@dataclass(frozen=True)
class _Reading:
    """The seconds that a slab's counts take."""

    from_storage: float
    correcting: float

    def seconds_for(self, slab: slab_tasks.Slab) -> float:
        is_cached = slab.first in _cached
        _cached.add(slab.first)
        return self.correcting + (0 if is_cached else self.from_storage)


def _condense(reading: _Reading, seconds: float, slab, steps: int) -> dict[str, list[float]]:
    time.sleep(reading.seconds_for(slab) + seconds)
    return {"alphas": [1.0] * (steps + 1), "betas": [1.0] * (steps + 1), "data_norm": [1.0]}


def _expand(reading: _Reading, seconds: float, slab, *_) -> dict[str, list[float]]:
    time.sleep(reading.seconds_for(slab) + seconds)
    return {}
