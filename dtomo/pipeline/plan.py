"""The plan: how to cut a problem, and whether its state stays in memory, from the shapes and the workers' limits."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from dtomo.blocks.executors import Resources
from dtomo.errors import DtomoError, byte_size
from dtomo.operators import Operator
from dtomo.pipeline.options import SolveOptions
from dtomo.solvers.registry import METHODS
from dtomo.solvers.sweeping import subset_count

PROCESS_BYTES = 220 << 20  # a worker with its libraries loaded
HELD_SHARE, PEAK_SHARE = 0.7, 0.8  # of a worker's limit: Dask spills above the first and pauses above the second
DISK_BYTES_A_SECOND = 500e6
USUAL_ITERATIONS = 20


@dataclass(frozen=True)
class Needs:
    """Vectors of x's size and of b's size: those that live at once, and those that one task touches."""

    x: float
    b: float
    task_x: float
    task_b: float
    products: float = 2
    whole: bool = False  # one task holds all of x


def needs_of(A: Operator, options: SolveOptions) -> Needs:
    method = METHODS[options.method]
    x, b = (float(count) for count in method.vectors)
    limits = [limit for limit in options.bounds or () if np.ndim(limit)]
    extra = len(options.augment or ())
    x += len(limits) + 2 * extra + (options.truth is not None)
    b += extra + 2 * (options.weights is not None or options.mask is not None)
    if options.tikhonov is not None and method.family != "hybrid":
        x += 9 if options.regularizer == "gradient" else 4
    task_x, task_b = x, b
    if method.family == "simultaneous":
        x += A.thin_share
    if method.takes("subsets"):
        x += subset_count(A, options.subsets) * (1 if method.takes("order") else A.thin_share)
    steps = min(options.max_iterations or method.max_iterations, A.shape[1])
    x, b = x + steps * method.growth[0], b + steps * method.growth[1]
    task_x, task_b = max(task_x, steps * method.growth[0]), max(task_b, steps * method.growth[1])
    whole = method.takes("order") and (A.domain.lane_axis is None or bool(A.transient_bytes))
    return Needs(x, b, task_x, task_b, 3 if method.family == "row-action" else 2, whole)


@dataclass(frozen=True, repr=False)
class Plan:
    """Sizes are in bytes. `state` is what the solver keeps, and `task` what one running task needs beside that."""

    operator: Operator
    resources: Resources
    streaming: bool
    state: int
    task: int
    scratch: int
    iteration_seconds: float
    may_grow: bool = False

    @property
    def unknowns(self) -> int:
        return self.operator.domain.size

    @property
    def cut(self) -> dict[str, Any]:
        """What a resumed run has to keep."""
        return self.operator.cut | {"systems": self.operator.domain.systems}

    @property
    def memory(self) -> int:
        running = min(self.resources.threads, max(len(self.operator.domain.homes), len(self.operator.range.homes)))
        return running * self.task + (0 if self.streaming else self.state)

    @property
    def share(self) -> float:
        """Of the memory that jobs may hold."""
        return 1.0 if self.streaming else min(1.0, self.memory / max(1, _held(self.resources)))

    def as_dict(self) -> dict[str, Any]:
        domain, data = self.operator.domain, self.operator.range
        return {
            "shape": list(domain.shape),
            "unknowns": self.unknowns,
            "blocks": max(len(domain.homes), len(data.homes)),
            "block_bytes": domain.block_nbytes,
            "files": max(len(domain.edges[0]), len(data.edges[0])) - 1,
            "workers": self.resources.workers,
            "threads": self.resources.threads,
            "streaming": self.streaming,
            "memory_bytes": self.memory,
            "scratch_bytes": self.scratch,
            "iteration_seconds": self.iteration_seconds,
        }

    def __repr__(self) -> str:
        A, have = self.operator, self.resources
        noun = "voxels" if len(A.domain.shape) == 3 else "unknowns"
        slabs = f", in slabs of {min(A.cut['slab'], A.domain.shape[0])} slices" if "slab" in A.cut else ""
        where = (
            f"{byte_size(self.state)} of state streams through scratch"
            if self.streaming
            else "the state stays in memory"
        )
        return "\n".join(
            [
                f"Solve for  {'×'.join(map(str, A.domain.shape))} = "
                f"{self.unknowns:,} {noun} ({byte_size(A.domain.nbytes)})",
                f"Blocks     {self.as_dict()['blocks']} of up to {byte_size(A.domain.block_nbytes)}{slabs}",
                f"Workers    {have.workers}, with {have.threads} threads and {byte_size(have.memory)} in all",
                f"Memory     {byte_size(self.memory)}: {where}",
                f"Scratch    up to {byte_size(self.scratch)} of disk",
                f"Time       roughly {_duration(self.iteration_seconds)} an iteration, "
                f"so {_duration(USUAL_ITERATIONS * self.iteration_seconds)} for {USUAL_ITERATIONS}",
            ]
            + ["An offset axis or an object wider than the view shows only later, and enlarges the grid."]
            * self.may_grow
        )


def _duration(seconds: float) -> str:
    return (
        f"{seconds / 3600:.1f} h"
        if seconds > 5400
        else f"{seconds / 60:.0f} min"
        if seconds > 99
        else f"{seconds:.2g} s"
    )


def _held(resources: Resources) -> int:
    return int(HELD_SHARE * resources.memory) - resources.workers * PROCESS_BYTES


def room_a_task(resources: Resources) -> int:
    return int(PEAK_SHARE * resources.memory_per_thread) - PROCESS_BYTES * resources.workers // resources.threads


def make_plan(
    A: Operator, needs: Needs, resources: Resources, *, streaming: bool | None = None, cut: dict[str, int] | None = None
) -> Plan:
    """The fastest cut that fits. Wide slabs that stream beat narrow ones that do not, so the cut is chosen first."""
    smallest = None
    for candidate in A.cuts(resources.threads) if cut is None else [replace(A, **cut)]:  # type: ignore[type-var]
        x, b = candidate.domain, candidate.range
        state = int(needs.x * x.nbytes + needs.b * b.nbytes) + candidate.transient_bytes
        task = candidate.task_bytes + int(needs.task_x * x.block_nbytes + needs.task_b * b.block_nbytes)
        task += 3 * x.nbytes * needs.whole + b.nbytes * needs.whole * bool(candidate.transient_bytes)
        busy = min(resources.threads, max(len(x.homes), len(b.homes)))
        seconds = needs.products * candidate.product_seconds / busy
        plan = Plan(candidate, resources, False, state + candidate.resident_bytes, task, 2 * state + b.nbytes, seconds)
        if not streaming and plan.memory <= _held(resources) and task <= room_a_task(resources):
            return plan
        if streaming is not False and task <= room_a_task(resources):
            moved = 3 * state + 2 * candidate.resident_bytes
            seconds += moved / DISK_BYTES_A_SECOND / resources.workers
            return replace(plan, streaming=True, scratch=4 * state + b.nbytes, iteration_seconds=seconds)
        smallest = plan
    assert smallest is not None
    raise DtomoError(_refusal(smallest, streaming is False, cut is not None))


def _refusal(plan: Plan, in_memory: bool, resumed: bool) -> str:
    have = plan.resources
    if in_memory and plan.task <= room_a_task(have):
        return (
            f"The solver needs {byte_size(plan.memory)} of memory, "
            f"and {byte_size(max(0, _held(have)))} is usable. Allow streaming."
        )
    threads = ceil(have.threads / have.workers)
    limit = (plan.task * threads + PROCESS_BYTES) / PEAK_SHARE
    blocks = "the blocks of the run being resumed" if resumed else "the smallest blocks"
    return (
        f"No plan fits in memory: even with {blocks}, a worker of {threads} thread{'s' * (threads > 1)} needs about "
        f"{byte_size(limit)}, and the memory limit is {byte_size(have.memory_per_thread * threads)}. "
        "Raise --memory-limit, or make the problem smaller, as with --bin, --rows or --max-iterations."
    )
