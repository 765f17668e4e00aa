"""The scheduler plugin that keeps the jobs. Each that runs has a thread, so that the event loop never waits.

The loop itself imports this module, so it imports nothing heavy.
"""

import asyncio
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf

import dask
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed import Scheduler
from distributed.diagnostics.plugin import SchedulerPlugin
from tornado.ioloop import PeriodicCallback

from dtomo.driver.events import Event
from dtomo.errors import OutOfReach
from dtomo.legibility import encodable
from dtomo.service import dask_internals
from dtomo.service.admission import Admission
from dtomo.service.job_queue import JobQueue
from dtomo.service.job_records import JobRecord
from dtomo.service.keeping import Keeper
from dtomo.service.status import ENDED, Submission
from dtomo.service.watchdog import Watchdog, job_of
from dtomo.store.records import Summary

LOOK_SECONDS = 0.5
WORKER_TTL = "dtomo.worker-ttl"  # in Dask's configuration: the silence after which a worker is removed
PAUSING_SECONDS = 10.0  # for the jobs to reach a checkpoint when the service stops
# After a restart the workers come back one by one, and a job that resumes needs about those that it had.
GATHERING_SECONDS = 8.0

logger = logging.getLogger("dtomo")


@dataclass(frozen=True)
class News:
    """The answer to a client that waits for a job. Its `state` is unknown if the scheduler has no such job.

    Of a job from before a restart there is no `outcome`, but its `summary` or its `error`.
    """

    state: str
    events: list[Event] = field(default_factory=list)
    outcome: bytes | None = None
    summary: Summary | None = None
    error: str | None = None


class Jobs(SchedulerPlugin):
    """With a `keeper`, the jobs outlive the scheduler."""

    name = "dtomo"
    idempotent = True

    def __init__(self, keeper: Keeper | None = None) -> None:
        self.keeper = keeper
        self.is_stopping = False
        self._starts_from = -inf  # on the monotonic clock

    async def start(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.queue = JobQueue(self._give_a_thread)
        self.watchdog = Watchdog(scheduler, self.queue, parse_timedelta(dask.config.get(WORKER_TTL, None)))
        for handler in (self.submit, self.statuses, self.view, self.middle_slice, self.signal, self.news, self.stop):
            dask_internals.add_handler(scheduler, f"dtomo_{handler.__name__}", handler)
        Admission(scheduler, self.queue)
        dask_internals.ask_for_workers(scheduler, self.queue.workers_wanted)
        dask_internals.keep_from_thieves(scheduler, lambda task: bool(job_of(task) and task.worker_restrictions))
        try:
            from dtomo.service.dashboard import add_page

            add_page(scheduler, self.queue)
        except Exception:  # it rests on Dask's internals, and jobs must not
            logger.warning("The /dtomo page could not be added to the dashboard.", exc_info=True)
        if self.keeper:
            self.keeper.restore(self.queue)
        if self.queue.unfinished:
            self._starts_from = time.monotonic() + GATHERING_SECONDS
        self._looked_at = time.monotonic()
        self._looking = PeriodicCallback(self._look, 1000 * LOOK_SECONDS)
        self._looking.start()

    # What the scheduler reports.

    async def before_close(self) -> None:
        self.is_stopping = True
        self._looking.stop()
        for record in self.queue.active.values():
            record.control.pause.set()
            record.control.cancel.set()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        """A job outlives its client, and so stops waiting for its callback."""
        for record in self.queue.unfinished.values():
            if record.listener == client:
                record.listener = None

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.queue.forget_shares()
        if self.keeper and self.keeper.restored and not self.queue.active:
            self._starts_from = time.monotonic() + GATHERING_SECONDS

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: object) -> None:
        self.queue.forget_shares()
        if not self.is_stopping:
            self.watchdog.worker_left(worker)

    def transition(  # type: ignore[override]
        self,
        key: Key,
        start: str,
        finish: str,
        *_: object,
        worker: str = "",
        startstops: Sequence[Mapping[str, float]] = (),
        **__: object,
    ) -> None:
        if finish == "processing":
            self.watchdog.task_given(self.scheduler.tasks[key])
        elif finish == "no-worker" and job_of(self.scheduler.tasks[key]):
            dask_internals.free_for_any_worker(self.scheduler.tasks[key])
        elif (start, finish) == ("processing", "memory"):
            seconds = sum(part["stop"] - part["start"] for part in startstops if part["action"] == "compute")
            self.watchdog.task_ended(self.scheduler.tasks[key], worker, seconds)

    # The jobs' way through the queue.

    def _look(self) -> None:
        now = time.monotonic()
        self.watchdog.look(min(now - self._looked_at, 4 * LOOK_SECONDS))
        self._looked_at = now
        if self.keeper:
            self.keeper.keep_up_with(self.queue)
        self._advance()

    def _advance(self) -> None:
        if self.is_stopping:
            return
        may_start = time.monotonic() >= self._starts_from
        workers = len(self.scheduler.workers)
        for record in self.queue.advance(workers, self.scheduler.total_nthreads, may_start=may_start):
            self._leave(record, "failed" if record.error else "cancelled")
            record.loop.run_in_executor(None, _remove_inputs, record)

    def _give_a_thread(self, record: JobRecord) -> None:
        if self.keeper:
            self.keeper.restored = False
        threading.Thread(target=self._run, args=(record,), name=f"dtomo-{record.id}", daemon=True).start()

    def _run(self, record: JobRecord) -> None:
        try:
            from dtomo.service.runner import JobRun

            state = JobRun(self.scheduler, self.queue, record, self.watchdog.speeds, self.keeper).run()
        except BaseException as error:  # not even the runner could be imported
            state = "failed"
            record.error = repr(error)
            record.outcome = pickle.dumps(RuntimeError(record.error))
        if state in ENDED:
            _remove_inputs(record)
        with suppress(RuntimeError):  # the scheduler has closed
            record.loop.call_soon_threadsafe(self._leave, record, state)
            record.loop.call_soon_threadsafe(self._advance)

    def _leave(self, record: JobRecord, state: str) -> None:
        was_cancelled = record.control.cancel.is_set() and not record.control.pause.is_set()
        if self.keeper and self.is_stopping and state != "done" and not was_cancelled:
            state = "queued"  # it was paused, or has failed as the cluster closed, and goes on after the restart
            record.error = None
        self.queue.leave(record, state)
        if self.keeper:
            self.keeper.keep(record)

    # The handlers that clients call. `remote.py` is their other side.

    async def submit(self, work: bytes, submission: bytes) -> dict[str, str]:
        about: Submission = pickle.loads(submission)
        if self.is_stopping:
            return {"refusal": "The service is stopping. Submit the job again when it is back."}
        for other in self.queue.unfinished.values():
            if about.output and other.output == about.output:
                remedy = "Wait for it, cancel it, or choose another name."
                return {"refusal": encodable(f"Job {other.id} is already writing {about.output}. {remedy}")}
        while (id := uuid.uuid4().hex[:8]) in self.queue.records:
            pass
        record = JobRecord(id=id, loop=asyncio.get_running_loop(), work=work, **vars(about))
        self.queue.add(record)
        if self.keeper:
            await self.keeper.admit(record)
        self._advance()
        return {"id": record.id}

    def statuses(self, id: str | None = None) -> bytes:
        records = self.queue.records
        ids = records if id is None else records.keys() & {id}
        return pickle.dumps([records[one].status() for one in ids])

    def view(self, id: str) -> bytes:
        record = self.queue.records.get(id)
        return pickle.dumps(record.watched_view() if record else None)

    async def middle_slice(self, id: str, iteration: int) -> bytes:
        """For a callback, which the job is waiting for. A job that has gone on has no such slice."""
        record = self.queue.records.get(id)
        event = record.latest if record else None
        if event is None or event.iteration != iteration:
            return pickle.dumps(None)
        return pickle.dumps(await asyncio.to_thread(event.middle_slice))

    def signal(self, id: str, requests: list[str]) -> None:
        if record := self.queue.unfinished.get(id):
            for request in requests:
                getattr(record.control, request).set()
            self._advance()

    async def news(self, id: str, timeout: float, heard: int | None = None, forget: bool = False) -> bytes:
        """Waits up to `timeout` for the job to end.

        A client that listens says how many events it has `heard`, and gets the rest. `forget` drops an answer that
        holds arrays once it is handed over.
        """
        record = self.queue.records.get(id)
        if record is None:
            return pickle.dumps(News("unknown"))
        if heard is not None:
            record.heard = heard
            record.answered.set()
        waits_for_us = record.listener and heard is not None and heard < len(record.control.events)
        if record.state not in ENDED and not waits_for_us:
            record.news.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(record.news.wait(), timeout)

        state = record.state  # read first: a job that has ended has all its events
        events = [] if heard is None else record.control.events[heard:]
        if state not in ENDED:
            return pickle.dumps(News(state, events))
        # Asking the keeper also waits until the job's end is on the disk.
        summary = await self.keeper.summary(id) if self.keeper else None
        news = News(state, events, record.outcome, None if record.outcome else summary, record.error)
        if forget:
            record.outcome = None
        return pickle.dumps(news)

    async def stop(self) -> None:
        """Before the service closes. Each running job saves a checkpoint, if that does not take long."""
        self.is_stopping = True
        for record in self.queue.active.values():
            record.control.pause.set()
        deadline = time.monotonic() + PAUSING_SECONDS
        while self.queue.active and time.monotonic() < deadline:
            await asyncio.sleep(0.05)


def _remove_inputs(record: JobRecord) -> None:
    from dtomo.store import files

    if record.temporary:
        with suppress(OSError, OutOfReach):
            files.remove(record.temporary)
