"""Making a plan from the shapes, the method's needs and the workers' limits."""

from dataclasses import replace
from math import ceil

from dtomo.blocks.executors import Resources
from dtomo.errors import DtomoError, byte_size
from dtomo.operators import Operator
from dtomo.pipeline.plan import PEAK_SHARE, PROCESS_BYTES, Cut, Plan, block_count, room_a_task, room_to_hold
from dtomo.solvers.memory import Needs

DISK_BYTES_A_SECOND = 500e6
COPIES_IN_A_SWEEP = 3  # of x: gathered, laid flat, and swept
# Copies of the state in scratch: the last checkpoint and the next, and while streaming the two steps since.
STATES_IN_SCRATCH = 2
STATES_IN_SCRATCH_WHILE_STREAMING = 4
STATES_MOVED_IN_AN_ITERATION = 3


def make_plan(
    A: Operator, needs: Needs, resources: Resources, *, streaming: bool | None = None, cut: Cut | None = None
) -> Plan:
    """The fastest cut that fits. Wide slabs that stream beat narrow ones that do not, so the cut is chosen first."""
    candidates = A.cuts(resources.threads) if cut is None else [replace(A, **cut)]  # type: ignore[type-var]
    for candidate in candidates:
        plan = _in_memory(candidate, needs, resources)
        if plan.task_bytes > room_a_task(resources):
            continue
        if not streaming and plan.memory_bytes <= room_to_hold(resources):
            return plan
        if streaming is not False:
            return _streamed(plan)
    raise DtomoError(_refusal(plan, must_stay_in_memory=streaming is False, is_resumed=cut is not None))


def _in_memory(A: Operator, needs: Needs, resources: Resources) -> Plan:
    x = A.domain
    b = A.range
    state_bytes = int(needs.alive.x * x.nbytes + needs.alive.b * b.nbytes) + A.transient_bytes
    task_bytes = A.task_bytes + int(needs.in_a_task.x * x.block_nbytes + needs.in_a_task.b * b.block_nbytes)
    if needs.sweeps_all_of_x:
        task_bytes += COPIES_IN_A_SWEEP * x.nbytes
        if A.transient_bytes:  # its rays cross the slabs, so the sweep gathers all of b too
            task_bytes += b.nbytes
    busy_threads = min(resources.threads, block_count(A))
    return Plan(
        operator=A,
        resources=resources,
        streaming=False,
        state_bytes=state_bytes + A.resident_bytes,
        task_bytes=task_bytes,
        scratch_bytes=STATES_IN_SCRATCH * state_bytes + b.nbytes,
        iteration_seconds=needs.products * A.product_seconds / busy_threads,
        has_parallel_sweeps=needs.has_parallel_sweeps,
    )


def _streamed(plan: Plan) -> Plan:
    A = plan.operator
    vector_bytes = plan.state_bytes - A.resident_bytes
    moved_bytes = STATES_MOVED_IN_AN_ITERATION * vector_bytes + 2 * A.resident_bytes  # A is read for each product
    return replace(
        plan,
        streaming=True,
        scratch_bytes=STATES_IN_SCRATCH_WHILE_STREAMING * vector_bytes + A.range.nbytes,
        iteration_seconds=plan.iteration_seconds + moved_bytes / DISK_BYTES_A_SECOND / plan.resources.workers,
    )


def _refusal(smallest: Plan, *, must_stay_in_memory: bool, is_resumed: bool) -> str:
    have = smallest.resources
    if must_stay_in_memory and smallest.task_bytes <= room_a_task(have):
        return (
            f"The solver needs {byte_size(smallest.memory_bytes)} of memory, "
            f"and {byte_size(max(0, room_to_hold(have)))} is usable. Allow streaming."
        )
    threads = ceil(have.threads / have.workers)
    worker = "a worker of 1 thread" if threads == 1 else f"a worker of {threads} threads"
    needed = (smallest.task_bytes * threads + PROCESS_BYTES) / PEAK_SHARE
    blocks = "the blocks of the run being resumed" if is_resumed else "the smallest blocks"
    return (
        f"No plan fits in memory: even with {blocks}, {worker} needs about "
        f"{byte_size(needed)}, and the memory limit is {byte_size(have.memory_per_thread * threads)}. "
        "Raise --memory-limit, or make the problem smaller, as with --bin, --rows or --max-iterations."
    )
