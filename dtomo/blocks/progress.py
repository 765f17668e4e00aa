"""How far a long task has come. Its steps say when they begin, and the executors how much of a step is computed."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

_thread = threading.local()


@dataclass
class _Task:
    report: Callable[[float], None]  # takes the share that is done
    steps: int = 1
    begun: int = 0


@contextmanager
def reported_to(report: Callable[[float], None]) -> Iterator[None]:
    """Of what this thread does meanwhile. Elsewhere the functions below do nothing."""
    _thread.task = _Task(report)
    try:
        yield
    finally:
        del _thread.task


def expect(steps: int) -> None:
    if task := _task():
        task.steps = max(1, steps)


def begin_a_step() -> None:
    if task := _task():
        task.begun += 1
        reach(0.0)


def reach(share_of_the_step: float) -> None:
    if (task := _task()) and task.begun:
        task.report(min(1.0, (task.begun - 1 + share_of_the_step) / task.steps))


def reach_if_computed(block: object, share_of_the_step: float) -> None:
    """Work on plain arrays is done as it is written, and passes through no executor."""
    if isinstance(block, np.ndarray):
        reach(share_of_the_step)


def _task() -> _Task | None:
    return getattr(_thread, "task", None)
