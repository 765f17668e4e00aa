"""Putting a plan into effect: which executor does the work, and where the checkpoints go."""

from dataclasses import dataclass, replace
from math import ceil

from dtomo.blocks import Evaluate
from dtomo.blocks.executors import Executor, Immediate, Threads
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control
from dtomo.operators import Operator
from dtomo.pipeline.plan import Plan
from dtomo.pipeline.session import Session
from dtomo.store import files

TOO_SMALL_FOR_TASKS = 2e-3  # seconds of one product
TASK_SECONDS = 0.05  # of products, up to which quick blocks share a task


@dataclass(frozen=True)
class Execution:
    """`evaluate` is for what is constant through a run. That is kept apart from the state, and outlives checkpoints."""

    A: Operator
    executor: Executor
    evaluate: Evaluate
    checkpoints: Checkpoints | None
    control: Control

    @classmethod
    def of(cls, plan: Plan, session: Session, scratch: str | None) -> "Execution":
        if plan.streaming:
            files.remove(f"{scratch}/constants")
            executor = replace(session.executor, spill=f"{scratch}/blocks")
            for_constants = replace(session.executor, spill=f"{scratch}/constants")
            return cls(plan.operator, executor, for_constants.evaluate, Checkpoints(scratch, executor), session.control)
        executor = _in_memory(plan, session.executor)
        checkpoints = None
        if scratch or executor.remembers_history:
            checkpoints = Checkpoints(scratch, executor)
        A = plan.operator.resident(executor.evaluate)
        return cls(A, executor, executor.evaluate, checkpoints, session.control)


def _in_memory(plan: Plan, executor: Executor) -> Executor:
    seconds = plan.operator.product_seconds
    keeps_one_thread_busy = plan.blocks == 1 and not plan.has_parallel_sweeps
    if isinstance(executor, Threads) and (keeps_one_thread_busy or seconds < TOO_SMALL_FOR_TASKS):
        return Immediate(interrupt=executor.interrupt)
    worth_a_task = int(TASK_SECONDS * plan.blocks / max(seconds, 1e-9))
    for_each_thread = ceil(plan.blocks / plan.resources.threads)
    return replace(executor, group=max(1, min(worth_a_task, for_each_thread)))
