"""Putting a plan into effect: which executor does the work, and where the checkpoints go."""

from dataclasses import dataclass, replace
from math import ceil

from dtomo.blocks.executors import Executor, Immediate, Threads
from dtomo.blocks.workers import are_alike
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.setting_up import Execution
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.session import Session
from dtomo.store import files

TOO_SMALL_FOR_TASKS = 2e-3  # seconds of one product
MOST_SINGLE_TASKS = 32  # at once, each for one block
TASK_SECONDS = 0.05  # of products, up to which quick blocks share a task


@dataclass(frozen=True)
class PlannedExecution(Execution):
    """An execution that follows a plan."""

    plan: Plan
    session: Session

    @classmethod
    def of(cls, plan: Plan, session: Session, scratch: str | None) -> "PlannedExecution":
        control = session.control
        executor = replace(session.executor, demand=plan.demand)
        if plan.slabs:  # the tasks do all that is large, each with an execution of its own
            return cls(plan.operator, executor, executor.evaluate, None, control, plan, session)
        if plan.streaming:
            files.remove(f"{scratch}/constants")
            executor = replace(executor, spill=f"{scratch}/blocks", team=plan.team)
            for_constants = replace(executor, spill=f"{scratch}/constants")
            return cls(
                plan.operator, executor, for_constants.evaluate, Checkpoints(scratch, executor), control, plan, session
            )
        executor = _in_memory(plan, executor)
        checkpoints = None
        if plan.has_checkpoints and (scratch or executor.remembers_history):
            checkpoints = Checkpoints(scratch, executor)
        A = plan.operator.resident(executor.evaluate)
        return cls(A, executor, executor.evaluate, checkpoints, control, plan, session)


def _in_memory(plan: Plan, executor: Executor) -> Executor:
    if plan.team > 1:
        return replace(executor, team=plan.team)
    have = plan.resources
    suits_teams = have.threads_a_worker > 1 and are_alike(have.members)
    if plan.tasks_at_once > MOST_SINGLE_TASKS and suits_teams:
        # A worker's blocks become one task, so that the scheduler's work grows with the workers and not the cores.
        return replace(executor, group=ceil(plan.blocks / have.workers), team=have.threads_a_worker)
    seconds = plan.operator.product_seconds
    keeps_one_thread_busy = plan.blocks == 1 and not plan.has_parallel_sweeps
    if isinstance(executor, Threads) and (keeps_one_thread_busy or seconds < TOO_SMALL_FOR_TASKS):
        return Immediate(interrupt=executor.interrupt)
    worth_a_task = int(TASK_SECONDS * plan.blocks / max(seconds, 1e-9))
    for_each_thread = ceil(plan.blocks / have.threads_to_cut_for)
    return replace(executor, group=max(1, min(worth_a_task, for_each_thread)))
