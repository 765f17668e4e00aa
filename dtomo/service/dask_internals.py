"""What the plugin needs of a scheduler, and Dask has no public way for.

tests/service/test_dask_internals.py tries each by its effect, so that a version of Dask which changes one fails there.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import cloudpickle
from distributed import Scheduler, WorkerPlugin

if TYPE_CHECKING:
    from distributed.scheduler import TaskState


def add_handler(scheduler: Scheduler, name: str, handler: Callable[..., object]) -> None:
    """A client or a worker then calls it as `scheduler.name(...)`."""
    scheduler.handlers[name] = handler


def add_plugin_for_newcomers(scheduler: Scheduler, name: str, plugin: WorkerPlugin) -> None:
    """The public way would also ask all workers that are there, and wait for any that hangs."""
    scheduler.worker_plugins[name] = cloudpickle.dumps(plugin)


def ask_for_workers(scheduler: Scheduler, wanted: Callable[[], int]) -> None:
    """An adaptive cluster asks its scheduler how many workers to have. Dask answers from the tasks that wait, but a
    job that waits for workers has no tasks yet, and one that runs counts on those that it was planned for."""
    dasks_target = scheduler.adaptive_target

    def adaptive_target(target_duration: float | None = None) -> int:
        return max(int(dasks_target(target_duration)), wanted())

    scheduler.adaptive_target = adaptive_target
    add_handler(scheduler, "adaptive_target", adaptive_target)


def free_for_any_worker(task: "TaskState") -> None:
    """A task that was dealt to a lost worker goes to another. But if there is none just then, Dask would have it
    wait for the lost one, whoever else joins."""
    task.worker_restrictions = None


def keep_from_thieves(scheduler: Scheduler, is_dealt: Callable[["TaskState"], bool]) -> None:
    """A task that was dealt to a worker may run elsewhere if that is lost. Dask takes this as leave for any idle worker
    to steal it, and a worker that is too small or too slow is idle on purpose."""
    stealing = scheduler.extensions.get("stealing")
    if stealing is None:
        return
    dasks_ratio = stealing.steal_time_ratio

    def steal_time_ratio(task: "TaskState") -> tuple[float | None, int | None]:
        return (None, None) if is_dealt(task) else dasks_ratio(task)

    stealing.steal_time_ratio = steal_time_ratio
