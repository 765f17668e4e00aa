"""The scheduler plugin that keeps the jobs. Each runs in a thread, so that the scheduler's event loop never waits.

The loop itself imports this module, so it imports nothing heavy.
"""

import asyncio
import logging
import pickle
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass, field

from distributed import Scheduler
from distributed.diagnostics.plugin import SchedulerPlugin

from dtomo.driver.events import Event
from dtomo.legibility import encodable
from dtomo.service.admission import Admission
from dtomo.service.job_queue import JobQueue, JobRecord
from dtomo.service.status import ENDED, Submission

logger = logging.getLogger("dtomo")


@dataclass(frozen=True)
class News:
    """The answer to a client that waits for a job. Its `state` is unknown if the scheduler has no such job."""

    state: str
    events: list[Event] = field(default_factory=list)
    outcome: bytes | None = None


def _ask_for_workers(scheduler: Scheduler, queue: JobQueue) -> None:
    """An adaptive cluster asks its scheduler how many workers to have. Dask answers from the tasks that wait, but a
    job that waits for workers has no tasks yet, and one that runs counts on those that it was planned for."""
    dasks_target = scheduler.adaptive_target

    def adaptive_target(target_duration: float | None = None) -> int:
        return max(int(dasks_target(target_duration)), queue.workers_wanted())

    scheduler.adaptive_target = adaptive_target
    scheduler.handlers["adaptive_target"] = adaptive_target


class Jobs(SchedulerPlugin):
    name = "dtomo"
    idempotent = True

    def start(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.queue = JobQueue()
        for handler in (self.submit, self.statuses, self.view, self.signal, self.news):
            scheduler.handlers[f"dtomo_{handler.__name__}"] = handler
        Admission(scheduler, self.queue)
        _ask_for_workers(scheduler, self.queue)
        try:
            from dtomo.service.dashboard import add_page

            add_page(scheduler, self.queue)
        except Exception:  # it rests on Dask's internals, and jobs must not
            logger.warning("The /dtomo page could not be added to the dashboard.", exc_info=True)

    async def before_close(self) -> None:
        for record in self.queue.records.values():
            record.control.pause.set()
            record.control.cancel.set()

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        """A job outlives its client, and so stops waiting for its callback."""
        for record in self.queue.records.values():
            if record.listener == client:
                record.listener = None

    # The handlers that clients call. `remote.py` is their other side.

    def submit(self, work: bytes, submission: bytes) -> dict[str, str]:
        about: Submission = pickle.loads(submission)
        for other in self.queue.unfinished():
            if about.output and other.output == about.output:
                remedy = "Wait for it, cancel it, or choose another name."
                return {"refusal": encodable(f"Job {other.id} is already writing {about.output}. {remedy}")}
        record = JobRecord(id=uuid.uuid4().hex[:8], loop=asyncio.get_running_loop(), **vars(about))
        self.queue.add(record)
        threading.Thread(target=self._run, args=(record, work), name=f"dtomo-{record.id}", daemon=True).start()
        return {"id": record.id}

    def _run(self, record: JobRecord, work: bytes) -> None:
        try:
            from dtomo.service.runner import run_job

            state = run_job(self.scheduler, self.queue, record, work)
        except BaseException as error:  # not even the runner could be imported
            state = "failed"
            record.error = repr(error)
            record.outcome = pickle.dumps(RuntimeError(record.error))
        self.queue.finish(record, state)

    def statuses(self, id: str | None = None) -> bytes:
        return pickle.dumps([record.status() for record in self.queue.records.values() if id in (None, record.id)])

    def view(self, id: str) -> bytes:
        record = self.queue.records.get(id)
        return pickle.dumps(record.view() if record else None)

    def signal(self, id: str, requests: list[str]) -> None:
        if id in self.queue.records:
            for request in requests:
                getattr(self.queue.records[id].control, request).set()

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
        news = News(state, events, record.outcome)
        if forget:
            record.outcome = None
        return pickle.dumps(news)
