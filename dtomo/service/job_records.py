"""One job as a scheduler knows it. The scheduler's event loop and the job's own thread share it."""

import asyncio
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf

from dtomo.driver.control import Control
from dtomo.driver.events import Event
from dtomo.service.status import Call, LiveView, Status, status_of
from dtomo.store.records import Summary

MOST_CURVE_POINTS = 400
POLL_SECONDS = 0.25


@dataclass
class JobRecord:
    id: str
    name: str
    method: str
    output: str | None
    loop: asyncio.AbstractEventLoop  # the scheduler's

    # What was submitted.
    work: bytes | None = None  # pickled. A job from before a restart has only its `call`.
    call: Call | None = None
    temporary: str | None = None  # a folder of staged inputs, which dies with the job
    listener: str | None = None  # the client whose callback must hear each event before the job goes on
    min_workers: int = 1
    worker_timeout: float = inf  # seconds for which it waits for each of them
    cluster_may_grow: bool = True
    began: float = field(default_factory=time.time)

    # Its place in the queue.
    state: str = "queued"
    share: float | None = None  # of the cluster's memory, once it has been planned
    short_since: float | None = None  # when it began to wait for workers, on the monotonic clock
    most_workers: int = -1  # that were there meanwhile
    deadline: float = inf  # for the next of them

    # How it fares.
    control: Control = field(default_factory=Control)
    locations: list[str] | None = None  # that a worker must see. None until the first workers have been checked.
    heard: int = 0  # the number of events that the listener has heard
    latest: Event | None = None  # which can show the iterate while the job waits for the listener
    trouble: str | None = None
    news: asyncio.Event = field(default_factory=asyncio.Event)  # it has ended, or waits for its listener
    answered: threading.Event = field(default_factory=threading.Event)

    # How it ended.
    ended: float | None = None
    error: str | None = None
    stop_reason: str | None = None
    summary: Summary | None = None  # until it is stored
    outcome: bytes | None = None  # the pickled answer, or the pickled error
    last_view: LiveView | None = None  # all that is left of an old job

    def __post_init__(self) -> None:
        self.control.callback = self._wait_for_the_listener
        self.control.keeps_a_picture = True

    def _wait_for_the_listener(self, event: Event) -> None:
        """Wait for the callback, so that it stops a job at the same iterate as it would without a cluster."""
        control = self.control
        self.latest = event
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

    def shrink(self) -> None:
        """Drop the events and the picture of a job that has long ended."""
        self.last_view = replace(self.view(), picture=None)
        self.control.events = []
        self.control.picture = None

    def status(self) -> Status:
        if self.last_view:
            return self.last_view.status
        status = status_of(
            self.control, id=self.id, name=self.name, method=self.method, output=self.output, state=self.state
        )
        seconds = (self.ended or time.time()) - self.began
        return replace(status, seconds=seconds, stop_reason=self.stop_reason, error=self.error, trouble=self.trouble)

    def view(self) -> LiveView:
        return self.last_view or LiveView(self.status(), self.curve(), self.control.picture, self.control.findings)

    def watched_view(self) -> LiveView:
        self.control.watched.set()  # so the next iteration makes a picture
        return self.view()

    def curve(self) -> list[tuple[int, float]]:
        events = self.control.events
        shown = events[:: 1 + len(events) // MOST_CURVE_POINTS]
        return [(event.iteration, event.residual_norm) for event in shown if event.samples is None]
