"""Watching the workers for the jobs' sake: who is silent, paused, slow or lost, and which job stands still.

A job's status tells of that while it lasts, and its notices for good. It all runs in the scheduler's event loop.
"""

import asyncio
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import cloudpickle
from distributed import Nanny, Scheduler, Status
from distributed.core import rpc
from distributed.scheduler import heartbeat_interval

from dtomo.errors import byte_size, duration
from dtomo.service.job_queue import JobQueue
from dtomo.service.job_records import JobRecord
from dtomo.service.speeds import Speeds

if TYPE_CHECKING:
    from distributed.scheduler import TaskState, WorkerState

JOB = "dtomo_job"  # the annotation by which a task is known for a job's

SILENT_SECONDS = 10.0  # before a worker is called so
NANNY_SECONDS = 5.0  # for a nanny to answer
BUSY_PERCENT = 5.0  # of a core. A process that only keeps its connections uses less.
PAUSED_SECONDS = 20.0  # with no task running, in which Dask may still spill enough to go on
MOST_RESTARTS = 3  # of paused workers, for one job
# Without an ended task. One may well take minutes at full size, so more is allowed while its node computes.
STALLED_SECONDS = 60.0
STALLED_WHILE_BUSY_SECONDS = 1800.0
LONGER_THAN_BEFORE = 5  # times the job's longest wait so far


@dataclass
class _Signs:
    """What has been seen of a worker. Seconds are counted by looks, so a scheduler that stood still blames nobody."""

    last_seen: float
    silent: float = 0.0
    paused: float = 0.0
    busy: float = 0.0  # how much of its silence is explained by a process that computes
    inquiry: asyncio.Task[None] | None = None


@dataclass
class _Progress:
    """What has been seen of a running job."""

    place: tuple[object, ...] = ()
    still: float = 0.0  # seconds since it last moved, or one of its tasks ended
    longest: float = 0.0
    workers: set[str] = field(default_factory=set)  # that have had its tasks
    restarts: int = 0
    told: str | None = None  # the kind of trouble that its notices have been told of, while that lasts


class Watchdog:
    """With a `patience`, the cluster is dtomo's own, and a worker that is silent for that many seconds is removed.

    Others' workers are only reported, since they may hold others' results.
    """

    def __init__(self, scheduler: Scheduler, queue: JobQueue, patience: float | None) -> None:
        self.scheduler = scheduler
        self.queue = queue
        self.patience = patience
        self.speeds = Speeds()
        self._signs: dict[str, _Signs] = {}
        self._progress: dict[str, _Progress] = {}

    # What the scheduler reports.

    def task_ended(self, task: "TaskState", worker: str, seconds: float) -> None:
        if progress := self._progress_of(job_of(task)):
            progress.longest = max(progress.longest, progress.still)
            progress.still = 0.0
            self.speeds.note(task.group.name, worker, seconds)

    def task_given(self, task: "TaskState") -> None:
        if task.processing_on and (progress := self._progress_of(job_of(task))):
            progress.workers.add(task.processing_on.address)

    def worker_left(self, worker: str) -> None:
        signs = self._signs.pop(worker, None)
        self.speeds.forget(worker)
        how = ""
        if signs and signs.silent >= SILENT_SECONDS:
            how = f", which was silent for {duration(signs.silent)},"
        elif signs and signs.paused >= PAUSED_SECONDS:
            how = ", which was restarted for want of memory,"
        for record in self._jobs_on(worker):
            record.trouble = None
            record.control.notice(f"The worker at {worker}{how} was lost {_moment(record)}. Its work is done again.")

    def _progress_of(self, job: str | None) -> _Progress | None:
        if job is None or job not in self.queue.active:
            return None
        return self._progress.setdefault(job, _Progress())

    def _jobs_on(self, worker: str) -> list[JobRecord]:
        jobs = (job for job, progress in self._progress.items() if worker in progress.workers)
        return [self.queue.active[job] for job in jobs if job in self.queue.active]

    # The round.

    def look(self, seconds: float) -> None:
        """`seconds` have passed since the last look."""
        for worker in list(self.scheduler.workers.values()):
            self._look_at_worker(worker, seconds)
        for address, speed in self.speeds.judge().items():
            for record in self._jobs_on(address):
                beginning = f"The worker at {address} is slow"
                if not any(notice.startswith(beginning) for notice in record.control.notices):
                    record.control.notice(f"{beginning}: it takes {1 / speed:.0f} times as long, and gets less work.")
        self._progress = {job: self._progress.get(job, _Progress()) for job in self.queue.active}
        for job, progress in self._progress.items():
            self._look_at_job(self.queue.active[job], progress, seconds)

    def _look_at_worker(self, worker: "WorkerState", seconds: float) -> None:
        signs = self._signs.setdefault(worker.address, _Signs(worker.last_seen))
        if worker.last_seen == signs.last_seen:
            signs.silent += seconds
        else:
            signs.last_seen = worker.last_seen
            signs.silent = signs.busy = 0.0
        if signs.inquiry and not signs.inquiry.done():
            return
        is_stuck = worker.status == Status.paused and not worker.executing
        signs.paused = signs.paused + seconds if is_stuck else 0.0
        # In a large cluster, Dask has its workers report less often.
        allowance = 4 * heartbeat_interval(len(self.scheduler.workers))
        if self.patience is not None and signs.silent - signs.busy > max(self.patience, allowance):
            signs.inquiry = asyncio.create_task(self._remove_unless_busy(worker, signs))
        elif signs.paused > PAUSED_SECONDS and not signs.silent > SILENT_SECONDS:
            self._free_the_jobs_of(worker, signs)

    async def _remove_unless_busy(self, worker: "WorkerState", signs: _Signs) -> None:
        """Code that holds Python's lock keeps a worker from answering. Its nanny can tell that from a hang."""
        answer = await self._ask_nanny(worker, "run", function=cloudpickle.dumps(_percent_of_a_core()), **_NO_ARGUMENTS)
        if not signs.silent:
            return
        if answer and answer.get("status") == "OK" and answer["result"] > BUSY_PERCENT:
            signs.busy = signs.silent
        else:
            await self._restart(worker, "silent")

    async def _restart(self, worker: "WorkerState", why: str) -> None:
        """The jobs go on without it at once. If its nanny is alive, that starts another."""
        await self.scheduler.remove_worker(worker.address, stimulus_id=f"dtomo-{why}-{time.time()}", close=False)
        await self._ask_nanny(worker, "kill", reason=f"dtomo-{why}")

    async def _ask_nanny(self, worker: "WorkerState", request: str, **arguments: object) -> dict[str, float] | None:
        if not worker.nanny:
            return None
        with suppress(OSError):  # which a timeout is too
            async with rpc(worker.nanny, connection_args=self.scheduler.connection_args) as nanny:
                return await asyncio.wait_for(getattr(nanny, request)(**arguments), NANNY_SECONDS)
        return None

    def _free_the_jobs_of(self, worker: "WorkerState", signs: _Signs) -> None:
        """Dask pauses a worker that is short of memory until its tasks free some. This one has none that could."""
        held_up = {job_of(task) for task in worker.processing}
        jobs = [job for job in self._progress if job in held_up or not self.scheduler.running]
        jobs = [job for job in jobs if job in self.queue.active]
        may_restart = self.patience is not None and worker.nanny
        for job in jobs:
            self._progress[job].restarts += 1
            if not may_restart or self._progress[job].restarts > MOST_RESTARTS * len(self.scheduler.workers):
                self.queue.active[job].fail(
                    f"The worker at {worker.address} holds {byte_size(worker.memory.process)} with no task running, "
                    f"which is too near its limit of {byte_size(worker.memory_limit)}, so Dask has paused it for good. "
                    "Raise --memory-limit, and go on with --resume."
                )
        if may_restart:
            signs.inquiry = asyncio.create_task(self._restart(worker, "paused"))

    def _look_at_job(self, record: JobRecord, progress: _Progress, seconds: float) -> None:
        control = record.control
        place = control.stage, control.iteration, control.slabs
        is_held_by_its_callback = record.listener and record.heard < len(control.events)
        if place != progress.place or is_held_by_its_callback or not self.scheduler.workers:
            progress.place = place
            progress.still = 0.0
        else:
            progress.still += seconds
        kind, record.trouble = self._trouble(record, progress)
        if record.trouble and kind != progress.told:
            control.notice(f"{record.trouble[0].upper()}{record.trouble[1:]}, {_moment(record)}.")
        progress.told = kind

    def _trouble(self, record: JobRecord, progress: _Progress) -> tuple[str | None, str | None]:
        """Its kind, and its words."""
        if not self.scheduler.workers:
            return "no worker", "waiting for a worker, since all were lost"
        for address, signs in self._signs.items():
            is_needed = address in progress.workers or not progress.workers  # a job begins by asking all
            if is_needed and signs.silent >= SILENT_SECONDS:
                doing = "is too busy to answer, and has been silent" if signs.busy else "has been silent"
                return address, f"the worker at {address} {doing} for {duration(signs.silent)}"
        if progress.still < max(STALLED_SECONDS, LONGER_THAN_BEFORE * progress.longest):
            return None, None
        workers = self.scheduler.workers.values()
        awaited = [worker for worker in workers if any(job_of(task) == record.id for task in worker.processing)]
        idle = [worker for worker in awaited if worker.metrics.get("cpu", 0) < 2 * BUSY_PERCENT]
        if awaited and not idle and progress.still < STALLED_WHILE_BUSY_SECONDS:
            return None, None
        cause = "the scheduler waits, perhaps for storage"
        if awaited:
            cause = f"a task on the worker at {(idle or awaited)[0].address} has not ended"
        return "stalled", f"no progress for {duration(progress.still)}: {cause}"


def job_of(task: "TaskState") -> str | None:
    return (task.annotations or {}).get(JOB)


def _moment(record: JobRecord) -> str:
    control = record.control
    if control.stage == "waiting":
        return "as the job began"
    if control.stage in ("solving", "sampling") and not control.slabs:
        return f"at iteration {control.iteration}"
    return f"while {control.stage}"


_NO_ARGUMENTS = {"args": pickle.dumps(()), "kwargs": pickle.dumps({})}


def _percent_of_a_core() -> Callable[[Nanny], object]:
    async def measured(dask_worker: Nanny) -> float:  # nested, so that it is pickled by value and loads no dtomo
        import psutil

        process = psutil.Process(dask_worker.pid)
        process.cpu_percent()
        await asyncio.sleep(1)
        return process.cpu_percent()

    return measured
