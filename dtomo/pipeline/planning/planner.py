"""Making a plan from the shapes, the method's needs and the workers' limits."""

from collections.abc import Callable
from dataclasses import replace

from dtomo.blocks.workers import SPARE, Resources
from dtomo.errors import DtomoError, byte_size
from dtomo.operators import Operator
from dtomo.pipeline.planning.plan import (
    PEAK_SHARE,
    Cut,
    Plan,
    block_count,
    library_bytes,
    memory_for_a_thread,
    memory_for_the_state,
    rounds_of,
)
from dtomo.solvers.memory import Needs

DISK_BYTES_A_SECOND = 500e6  # for each worker
NETWORK_BYTES_A_SECOND = 125e6  # for each worker: a gigabit, which every cluster has
THINNEST_SPARE_SLAB = 64  # slices. The bands of thinner ones overlap too much to be cut on the chance of a worker.
LEAST_GAIN = 0.97  # of the time. For less, the cut is not made to depend on the workers, nor is one left out.
ARITHMETIC_BYTES_A_SECOND = 3e9  # of the vectors that are alive, on one thread
COPIES_IN_A_SWEEP = 3  # of x: gathered, laid flat, and swept
# Copies of the state in scratch: the last checkpoint and the next, and while streaming the step between them.
STATES_IN_SCRATCH = 2
STATES_IN_SCRATCH_WHILE_STREAMING = 3
STATES_MOVED_IN_AN_ITERATION = 3
LEAST_SHARE_IN_TEAMS = 0.75  # of all threads: a team is as large as the smallest worker


class DoesNotFit(DtomoError):
    """Even the smallest tasks are too large. A worker needs `least_bytes`."""

    least_bytes = 0


def on_the_best_workers(plan_for: Callable[[Resources], Plan], resources: Resources) -> Plan:
    """Tasks are sized for the tightest worker. So those are left out that would make the plan slower, or impossible."""
    best = None
    refusal = None
    for crew in _ever_roomier(resources):
        try:
            plan = plan_for(crew)
        except DtomoError as error:
            refusal = error
            continue
        if best is None or plan.step_seconds < LEAST_GAIN * best.step_seconds:
            best = plan
    if best is None:
        assert refusal
        raise refusal
    return best


def _ever_roomier(resources: Resources) -> list[Resources]:
    """All workers, then those with half as much memory again for a thread as the tightest, and so on."""
    crews = [resources]
    members = resources.members
    while members:
        tightest = min(map(memory_for_a_thread, members))
        members = tuple(worker for worker in members if memory_for_a_thread(worker) > max(0, 1.5 * tightest))
        if members:
            crews.append(Resources.of(members, may_grow=resources.may_grow))
    return crews


def make_plan(
    A: Operator, needs: Needs, resources: Resources, *, streaming: bool | None = None, cut: Cut | None = None
) -> Plan:
    """The fastest cut that fits. Wide slabs that stream beat narrow ones that do not, so the cut is chosen first."""
    held = []
    for candidate, team in _candidates(A, needs, resources, cut):
        plan = in_memory(candidate, needs, resources, team)
        held.append(plan)
        if plan.task_fits and not streaming and plan.solving_bytes <= memory_for_the_state(resources):
            return plan
        if plan.task_fits and streaming is not False and team == 1:  # a team loses little by a thinner slab
            break
    if streaming is False:
        raise _cannot_stay(held, is_resumed=cut is not None)

    streamed = []
    for plan in held:
        for finer in plan.operator.streaming_cuts() if cut is None else [plan.operator]:
            streamed.append(_streamed(in_memory(finer, needs, resources, plan.team)))
            if streamed[-1].task_fits:
                return streamed[-1]
    raise does_not_fit(streamed, is_resumed=cut is not None)


def _cannot_stay(tried: list[Plan], *, is_resumed: bool) -> DtomoError:
    fitting = [plan for plan in tried if plan.task_fits]
    if not fitting:
        return does_not_fit(tried, is_resumed=is_resumed)
    least = byte_size(min(plan.solving_bytes for plan in fitting))
    usable = byte_size(max(0, memory_for_the_state(fitting[0].resources)))
    return DtomoError(f"The solver needs {least} of memory, and {usable} is usable. Allow streaming.")


def _candidates(A: Operator, needs: Needs, resources: Resources, cut: Cut | None) -> list[tuple[Operator, int]]:
    """Cuts of A, each with the threads that a task would have, the fastest first."""
    team = resources.threads_a_worker
    by_threads = _cuts_for_threads(A, needs, resources)
    by_workers = _cuts_for_teams(A, resources) if team > 1 else []
    if cut is not None:
        kept = A.with_cut(cut)
        by_threads = [kept]
        by_workers = [kept] if by_workers else []
    alone = [(candidate, 1) for candidate in by_threads]
    in_teams = [(candidate, team) for candidate in by_workers]
    if A.wants_a_team and _teams_use_the_threads(resources):
        return in_teams + alone
    return alone + in_teams


def _cuts_for_threads(A: Operator, needs: Needs, resources: Resources) -> list[Operator]:
    """The usual cuts follow from the shapes alone. Others come first if they spare the network enough."""
    threads = resources.threads_to_cut_for
    usual = list(A.cuts(threads))
    quiet = list(A.worker_cuts(resources.workers, threads)) if resources.workers > 1 else []
    if not quiet or quiet[0].crossing_bytes(resources.workers) >= usual[0].crossing_bytes(resources.workers):
        return usual
    quiet_seconds, usual_seconds = (in_memory(cuts[0], needs, resources).step_seconds for cuts in (quiet, usual))
    if quiet_seconds > LEAST_GAIN * usual_seconds:
        return usual
    return quiet + [cut for cut in usual if cut.domain.block_nbytes < quiet[-1].domain.block_nbytes]


def _cuts_for_teams(A: Operator, resources: Resources) -> list[Operator]:
    places = SPARE * resources.workers
    if not resources.may_grow or A.domain.shape[0] < places * THINNEST_SPARE_SLAB:
        places = resources.workers
    return list(A.team_cuts(places))


def _teams_use_the_threads(resources: Resources) -> bool:
    return resources.threads_a_worker * resources.workers >= LEAST_SHARE_IN_TEAMS * resources.threads


def in_memory(A: Operator, needs: Needs, resources: Resources, team: int = 1) -> Plan:
    """Whether or not it fits."""
    x = A.domain
    b = A.range
    vector_bytes = int(needs.alive.x * x.nbytes + needs.alive.b * b.nbytes)
    state_bytes = vector_bytes + A.transient_bytes
    task_bytes = A.task_bytes + int(needs.in_a_task.x * x.block_nbytes + needs.in_a_task.b * b.block_nbytes)
    if needs.sweeps_all_of_x:
        task_bytes += COPIES_IN_A_SWEEP * x.nbytes
        if A.transient_bytes:  # its rays cross the slabs, so the sweep gathers all of b too
            task_bytes += b.nbytes
    scratch_bytes = b.nbytes
    if not needs.is_direct:
        scratch_bytes += STATES_IN_SCRATCH * vector_bytes

    tasks = len(x.homes) if team > 1 else block_count(A)
    on_one_thread = needs.products * A.product_seconds + state_bytes / ARITHMETIC_BYTES_A_SECOND
    on_the_network = A.crossing_bytes(resources.workers) / NETWORK_BYTES_A_SECOND / resources.workers
    return Plan(
        operator=A,
        resources=resources,
        streaming=False,
        state_bytes=state_bytes + A.resident_bytes,
        task_bytes=task_bytes,
        scratch_bytes=scratch_bytes,
        step_seconds=on_one_thread / tasks / team * rounds_of(tasks, resources, team) + on_the_network,
        team=team,
        has_checkpoints=not needs.is_direct,
        has_parallel_sweeps=needs.has_parallel_sweeps,
    )


def _streamed(plan: Plan) -> Plan:
    A = plan.operator
    vector_bytes = plan.state_bytes - A.resident_bytes - A.transient_bytes
    moved_bytes = STATES_MOVED_IN_AN_ITERATION * (vector_bytes + A.transient_bytes)
    moved_bytes += 2 * A.resident_bytes  # A is read for each product
    passing_bytes = 2 * A.transient_bytes  # of both products, until the step ends
    return replace(
        plan,
        streaming=True,
        scratch_bytes=STATES_IN_SCRATCH_WHILE_STREAMING * vector_bytes + passing_bytes + A.range.nbytes,
        step_seconds=plan.step_seconds + moved_bytes / DISK_BYTES_A_SECOND / plan.resources.workers,
    )


def does_not_fit(tried: list[Plan], *, is_resumed: bool) -> DoesNotFit:
    have = tried[0].resources
    threads = have.threads_a_worker
    libraries = library_bytes(*have.members)
    least_bytes = int(min(plan.task_bytes * threads / plan.team + libraries for plan in tried) / PEAK_SHARE)
    worker = "a worker of 1 thread" if threads == 1 else f"a worker of {threads} threads"
    blocks = "the blocks of the run being resumed" if is_resumed else "the smallest blocks"
    error = DoesNotFit(
        f"No plan fits in memory: even with {blocks}, {worker} needs about "
        f"{byte_size(least_bytes)}, and the memory limit is {byte_size(have.memory_per_thread * threads)}. "
        "Raise --memory-limit, or make the problem smaller."
    )
    error.least_bytes = least_bytes
    return error
