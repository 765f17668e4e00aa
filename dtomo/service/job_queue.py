"""The jobs as a scheduler knows them, and whose turn it is. Its event loop and each job's thread share these."""

import asyncio
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf

from dtomo.driver.control import Control
from dtomo.driver.events import Event
from dtomo.service.status import ENDED, LiveView, Status

MOST_ENDED_JOBS = 200
MOST_CURVE_POINTS = 400
RECENT_EVENTS = 10  # over which the pace is taken
POLL_SECONDS = 0.25


@dataclass
class JobRecord:
    id: str
    name: str
    method: str
    output: str | None
    loop: asyncio.AbstractEventLoop  # the scheduler's
    listener: str | None = None  # the client whose callback must hear each event before the job goes on
    min_workers: int = 1
    worker_timeout: float = inf  # seconds for which it waits for each of them
    locations: list[str] | None = None  # that a worker must see. None until the first workers have been checked.
    heard: int = 0  # the number of events that it has heard
    control: Control = field(default_factory=Control)
    state: str = "queued"
    share: float = 0.0  # of the cluster's memory
    began: float = field(default_factory=time.time)
    ended: float | None = None
    error: str | None = None
    stop_reason: str | None = None
    outcome: bytes | None = None  # the pickled answer, or the pickled error
    news: asyncio.Event = field(default_factory=asyncio.Event)  # it has ended, or waits for its listener
    answered: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        self.control.callback = self._wait_for_the_listener
        self.control.keeps_a_picture = True

    def _wait_for_the_listener(self, event: Event) -> None:
        """Wait for the callback, so that it stops a job at the same iterate as it would without a cluster."""
        control = self.control
        if self.listener:
            self.announce()
        while self.listener and self.heard < len(control.events):
            if control.pause.is_set() or control.cancel.is_set():
                return
            self.answered.wait(POLL_SECONDS)
            self.answered.clear()

    def fail(self, error: str) -> None:
        """End the job from outside, with this error. Its files stay, so that it can be resumed."""
        self.error = self.error or error
        self.control.pause.set()
        self.control.cancel.set()

    def announce(self) -> None:
        with suppress(RuntimeError):  # the scheduler has closed
            self.loop.call_soon_threadsafe(self.news.set)

    def status(self) -> Status:
        control = self.control
        recent = control.events[-RECENT_EVENTS:]
        residual_norm = relaxation = pace = None
        if recent:
            residual_norm = recent[-1].residual_norm if recent[-1].samples is None else None
            relaxation = recent[-1].relaxation
            pace = sum(event.seconds for event in recent) / len(recent)
        return Status(
            id=self.id,
            name=self.name,
            method=self.method,
            output=self.output,
            state=self.state,
            stage=control.stage,
            iteration=control.iteration,
            max_iterations=control.total,
            residual_norm=residual_norm,
            noise_norm=control.noise_norm,
            relaxation=relaxation,
            seconds_per_iteration=pace,
            seconds=(self.ended or time.time()) - self.began,
            stop_reason=self.stop_reason,
            error=self.error,
            notices=list(control.notices),
            slabs=getattr(control, "slabs", None),
        )

    def view(self) -> LiveView:
        self.control.watched.set()  # so the next iteration makes a picture
        events = self.control.events
        shown = events[:: 1 + len(events) // MOST_CURVE_POINTS]
        curve = [(event.iteration, event.residual_norm) for event in shown if event.samples is None]
        return LiveView(self.status(), curve, self.control.picture, self.control.findings)


class JobQueue:
    def __init__(self) -> None:
        self.records: dict[str, JobRecord] = {}
        self._changed = threading.Condition()

    def unfinished(self) -> list[JobRecord]:
        return [record for record in self.records.values() if record.state not in ENDED]

    def workers_wanted(self) -> int:
        return max((record.min_workers for record in self.unfinished()), default=0)

    def add(self, record: JobRecord) -> None:
        ended = [old.id for old in self.records.values() if old.state in ENDED]
        forgotten = ended[:-MOST_ENDED_JOBS]
        # A new dictionary each time, since jobs' threads read it.
        kept = {id: old for id, old in self.records.items() if id not in forgotten}
        self.records = kept | {record.id: record}

    def reserve(self, record: JobRecord, share: float) -> None:
        """First come, first served, so that small jobs cannot keep a large one waiting."""
        with self._changed:
            while record.state == "queued":
                record.control.check()
                jobs = self.unfinished()
                is_next = next(job for job in jobs if job.state == "queued") is record
                fits = sum(job.share for job in jobs) + share <= 1
                if is_next and fits:
                    record.state = "running"
                    record.share = share
                    self._changed.notify_all()
                else:
                    self._changed.wait(POLL_SECONDS)

    def finish(self, record: JobRecord, state: str) -> None:
        with self._changed:
            record.ended = time.time()
            record.share = 0.0
            record.control.stage = state
            record.state = state
            self._changed.notify_all()
        record.announce()
