"""Single tasks of the plans for full-size scans, at their real size, each in a process of its own."""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from math import ceil
from multiprocessing import get_context

import numpy as np

import dtomo
from benchmarks.measuring import GIB, Rows, cone_scan, parallel_scan, peak_bytes
from dtomo.blocks import Vector
from dtomo.blocks.executors import computed_here
from dtomo.blocks.space import extent
from dtomo.blocks.windows import window
from dtomo.blocks.workers import Resources
from dtomo.driver.setting_up import ROWS, SolveInputs
from dtomo.kernels import cone, fdk, team
from dtomo.operators.filtering import filtered_backprojection
from dtomo.pipeline.jobs.scan_costs import WRITING_SECONDS_A_VOXEL
from dtomo.pipeline.output.writing import slices_a_file
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.planning.planner import in_memory
from dtomo.pipeline.solving.slabs import slab_tasks
from dtomo.pipeline.solving.slabs.slab_plans import plan_for_a_scan, with_halo
from dtomo.solvers.compatibility import checked_for_method
from dtomo.solvers.krylov.cgls import CGLS
from dtomo.solvers.memory import Needs
from dtomo.store import drafts
from dtomo.store.volume import Pyramid

MACHINE = Resources(workers=1, threads=8, memory=32 * GIB, memory_per_thread=4 * GIB)
CORES = 2  # that a task with a team has here
STEPS = 2
VIEWS_TIMED = 16  # of a cone


@dataclass(frozen=True)
class Ones:
    """A sinogram that costs nothing to keep."""

    shape: tuple[int, ...]

    dtype = np.dtype("float32")

    def __getitem__(self, region) -> np.ndarray:
        return np.broadcast_to(np.float32(1), self.shape)[region].copy()


def run() -> Rows:
    tasks = [
        ("Parallel 2560² × 2,001, `fbp`: a slab", _parallel_slab, "fbp"),
        ("The same, `cgls`: a slab's second pass", _parallel_slab, "cgls"),
        ("Cone 2000² × 3,142, `fbp`: a slab, from two pieces of its band", _cone_piece, "fbp"),
        ("The same, `cgls`: A·x and Aᵀ·y of a slab and two pieces", _cone_piece, "cgls"),
    ]
    _in_a_process(_compile)
    for name, task, method in tasks:
        yield name, _in_a_process(task, method), "1.3× + 300 MiB; within 1.5×"


def _in_a_process(task, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(task, *arguments).result()


def _compile() -> None:
    for method in "fbp", "cgls":
        _parallel_slab(method)
        geometry = cone_scan(64, 8)
        sinogram = np.ones((8, 64, 64), np.float32)
        dtomo.solve(dtomo.projector(geometry), sinogram, method=method)


def _plan(geometry, method: str) -> tuple[Plan, SolveInputs]:
    count = {} if method == "fbp" else {"stop": None, "max_iterations": STEPS, "noise_norm": 1.0}
    inputs = SolveInputs(options=checked_for_method({"method": method, **count}))
    return plan_for_a_scan(dtomo.projector(geometry, model="auto"), inputs, MACHINE, None), inputs


def _beside_the_plan(plan: Plan, seconds: float, planned_seconds: float) -> str:
    held = peak_bytes(os.getpid()) / GIB
    return f"{held:.1f} GiB (planned {plan.task_bytes / GIB:.1f}), {seconds:.0f} s (planned {planned_seconds:.0f})"


def _parallel_slab(method: str) -> str:
    plan, inputs = _plan(parallel_scan(2560, 2001), method)
    rows = slice(0, plan.slabs.thickness)
    A = with_halo(plan.operator, rows, plan.team)
    everything = tuple(slice(0, length) for length in A.domain.shape)
    with tempfile.TemporaryDirectory() as folder, drafts.opened(folder) as opened:
        volume = Pyramid.create(folder, A.domain.shape, slices_a_file(rows.stop, A.domain.shape, MACHINE))
        slab = slab_tasks.Slab(A, window(Ones(plan.operator.range.shape), ROWS, rows), inputs, everything, 0, 1, opened)
        began = time.perf_counter()
        if method == "fbp":
            slab_tasks.write_directly(slab, slab_tasks.Target(volume))
        else:
            slab_tasks.expand(slab, [1.0] * STEPS, slab_tasks.Target(volume))
        seconds = time.perf_counter() - began
    rounds = ceil(plan.slabs.count / plan.tasks_at_once)
    of_this_task = replace(
        plan,
        step_seconds=plan.step_seconds / plan.slabs.passes / rounds,
        around_seconds=WRITING_SECONDS_A_VOXEL * A.domain.size,
    )
    return _beside_the_plan(plan, seconds, of_this_task.seconds)


def _cone_piece(method: str) -> str:
    """The arrays have their real size. To spare hours the kernels see only a few views, and their time is scaled."""
    plan, _ = _plan(cone_scan(2000, 3142), method)
    whole = plan.operator
    slab = int(np.argmax(whole._band_bytes))  # that with the widest band
    A, _ = whole.slab_and_band(whole.domain.regions[slab][0])
    views = extent(A.range.regions[0])[0]
    kernel_seconds = []

    def on_a_few_views(kernel, name):
        def call(target, source, corner, frames, *rest):
            step = ceil(views / VIEWS_TIMED)
            began = time.perf_counter()
            if name == "_project":
                kernel(target[: len(frames[::step])], source, corner, frames[::step].copy(), *rest)
            else:
                kernel(target, source[: len(frames[::step])], corner, frames[::step].copy(), *rest)
            kernel_seconds.append((time.perf_counter() - began, len(frames) / len(frames[::step])))

        return call

    for module, name in (cone, "_project"), (cone, "_backproject"), (fdk, "_backproject"):
        setattr(module, name, on_a_few_views(getattr(module, name), name))
    # Two pieces, so that the slab is also added to.
    two_pieces = np.arange(2 * views) * (A.views // (2 * views))
    A = replace(A, geometry=A.geometry.replace(angles_deg=A.geometry.angles_deg[two_pieces]), view_parts=2)
    b = Vector.load(A.range, Ones(A.range.shape))
    began = time.perf_counter()
    with team.of(CORES):
        if method == "fbp":
            computed_here(filtered_backprojection(A, b, "ramp"))
        else:
            x = computed_here(A.back(b))
            for block in A.forward(Vector.load(A.domain, Ones(A.domain.shape))).blocks:
                computed_here(Vector(A.range, [block]))
            del x
    spared = sum(seconds * (scale - 1) for seconds, scale in kernel_seconds) / CORES
    seconds = time.perf_counter() - began + spared
    share = 2 * views / whole.views * whole.slab / whole.grid.shape[0]
    computing = plan.iteration_seconds if plan.slabs else _without_streaming(plan)
    return _beside_the_plan(plan, seconds, computing * share * MACHINE.threads / CORES)


def _without_streaming(plan: Plan) -> float:
    return in_memory(plan.operator, Needs(CGLS.vectors, CGLS.vectors), MACHINE, plan.team).iteration_seconds
