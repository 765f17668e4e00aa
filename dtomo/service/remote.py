"""A client's side of the plugin."""

import os
import pickle
import time
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from dtomo.driver.events import Callback, Event, asks_to_stop
from dtomo.errors import DtomoError
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.service import preflight
from dtomo.service.status import ENDED, Call, LiveView, Status, Submission
from dtomo.store import files

if TYPE_CHECKING:
    from distributed import Client

    from dtomo.service.plugin import News

POLL_SECONDS = 0.5
ENDING_SECONDS = 30.0  # for a job that was told to end


def _call(client: "Client", handler: str, **arguments: object) -> Any:
    try:
        if client.status != "running" or client.scheduler is None:
            raise OSError("the client is not connected")
        return client.sync(getattr(client.scheduler, f"dtomo_{handler}"), **arguments)
    except (OSError, RuntimeError) as error:
        raise DtomoError(
            f"Lost the connection to the scheduler ({error}). If it is still up, the job goes on there. "
            "If not, dtomo serve takes it up when it is back. Elsewhere a run with an output can go on with --resume."
        ) from error


def submit(
    client: "Client",
    work: Work,
    method: str,
    *,
    call: Call | None,
    waits_for_a_callback: bool,
    worker_timeout: float,
    cluster_may_grow: bool,
) -> str:
    """The new job's id."""
    from dtomo.service.plugin import Jobs

    # The driver writes the manifests, so the scheduler has to see the folder that the output goes into.
    output = work.destination.output
    folders = []
    if output and not files.is_url(output) and os.path.isdir(os.path.dirname(output)):
        folders.append(os.path.dirname(output))
    preflight.check_scheduler(client, folders)
    preflight.check_can_grow(client, work.min_workers)
    client.register_plugin(Jobs())
    listener = client.id if waits_for_a_callback else None
    submission = Submission(
        name=work.name,
        method=method,
        output=output,
        listener=listener,
        min_workers=work.min_workers,
        worker_timeout=worker_timeout,
        cluster_may_grow=cluster_may_grow,
        temporary=work.temporary,
        call=call,
    )
    answer = _call(client, "submit", work=cloudpickle.dumps(work), submission=pickle.dumps(submission))
    if "refusal" in answer:
        raise DtomoError(answer["refusal"])
    return str(answer["id"])


def stop_jobs(client: "Client") -> None:
    """Have a service that is about to close pause its jobs."""
    _call(client, "stop")


def statuses(client: "Client", id: str | None = None) -> list[Status]:
    # A scheduler that has had no job yet has no such handler. It then raises, or answers None.
    try:
        answer = _call(client, "statuses", id=id)
    except ValueError:
        return []
    if answer is None:
        return []
    return pickle.loads(answer)


@dataclass
class RemoteJob:
    """One job on a scheduler. While somebody waits for its answer, `callback` gets its events."""

    client: "Client"
    id: str
    callback: Callback | None = None
    is_ours_alone: bool = False  # its answer refers to our temporary files, so the scheduler need not keep it
    heard: int = 0

    def status(self) -> Status:
        if found := statuses(self.client, self.id):
            return found[0]
        raise self._unknown()

    def view(self) -> LiveView:
        if found := pickle.loads(_call(self.client, "view", id=self.id)):
            return found
        raise self._unknown()

    def _unknown(self) -> DtomoError:
        return DtomoError(f"The scheduler does not know the job {self.id}.")

    def signal(self, *requests: str) -> None:
        """Each is stop, pause or cancel, as `Control` has them."""
        _call(self.client, "signal", id=self.id, requests=list(requests))

    def end(self, request: str) -> None:
        """Returns once the output is free again."""
        self.signal(request)
        deadline = time.monotonic() + ENDING_SECONDS
        while time.monotonic() < deadline:
            if self._news(timeout=POLL_SECONDS).state in (*ENDED, "unknown"):
                return

    def answer(self, timeout: float | None = None) -> Answer:
        """Wait for the job, and return its answer or raise its error."""
        deadline = time.monotonic() + (inf if timeout is None else timeout)
        while True:
            patience = max(0.0, min(POLL_SECONDS, deadline - time.monotonic()))
            heard = None if self.callback is None else self.heard
            news = self._news(timeout=patience, heard=heard, forget=self.is_ours_alone)
            for event in news.events:
                self._tell(event)
            if news.state in (*ENDED, "unknown"):
                return self._answer_in(news)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"Job {self.id} is still {news.state}.")

    def _news(self, **arguments: float | None) -> "News":
        return pickle.loads(_call(self.client, "news", id=self.id, **arguments))

    def _tell(self, event: Event) -> None:
        assert self.callback is not None
        self.heard += 1
        try:
            stops = asks_to_stop(self.callback, event, partial(self._middle_slice, event))
        except Exception:
            self.end("pause")  # the error ends the run, as it would without a cluster
            raise
        if stops:
            self.signal("stop")

    def _middle_slice(self, event: Event) -> np.ndarray | None:
        return pickle.loads(_call(self.client, "middle_slice", id=self.id, iteration=event.iteration))

    def _answer_in(self, news: "News") -> Answer:
        if news.state == "cancelled":
            raise DtomoError(f"Job {self.id} was cancelled.")
        if news.outcome is None and news.error:
            raise DtomoError(news.error)
        if news.outcome is None and news.summary:
            return Answer(news.summary)
        if news.outcome is None:
            raise DtomoError(f"The scheduler no longer has the result of job {self.id}.")
        if news.state == "failed":
            raise pickle.loads(news.outcome)
        return pickle.loads(news.outcome)
