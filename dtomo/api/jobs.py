"""A handle on a job that lives on a scheduler."""

import pickle
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

from dtomo.api.results import result_of
from dtomo.blocks.cluster import current_client
from dtomo.driver.control import ENDED
from dtomo.errors import DtomoError
from dtomo.service import remote

POLL_SECONDS, REDRAW_SECONDS, CANCEL_SECONDS = 0.5, 1.0, 30.0


def interrupt_requests() -> list[str]:
    """An interrupted cell gets the current iterate. An interrupted script gets a checkpoint, and ends."""
    return ["stop", "pause"] if "ipykernel" in sys.modules else ["pause"]


@dataclass(frozen=True)
class Status:
    """`state` is queued, running, done, failed or cancelled. `stage` says what a running job is doing."""

    id: str
    name: str
    method: str
    output: str | None
    state: str
    stage: str
    iteration: int
    max_iterations: int | None
    residual_norm: float | None
    noise_norm: float | None
    relaxation: float | None
    seconds_per_iteration: float | None
    seconds: float
    stop_reason: str | None
    error: str | None
    notices: list[str]


class Job:
    def __init__(self, client: Any, id: str, owner: Any = None) -> None:
        self.id, self._client, self._owner, self._result = id, client, owner, None

    def _status(self, curves: bool = False) -> dict[str, Any]:
        if not (found := remote.statuses(self._client, self.id, curves)):
            raise DtomoError(f"The scheduler does not know the job {self.id}.")
        return found[0]

    def status(self) -> Status:
        return Status(**self._status())

    def _request(self, *requests: str) -> None:
        remote.call(self._client, "signal", id=self.id, requests=list(requests))

    def stop(self) -> None:
        """End after this iteration, and keep the iterate as the result."""
        self._request("stop")

    def cancel(self) -> None:
        """End now, and discard the work. Returns once the output is free again."""
        self._request("cancel")
        remote.call(self._client, "outcome", id=self.id, timeout=CANCEL_SECONDS)

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the job, and return its result or raise its error. Giving up the wait leaves the job running."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while self._result is None:
            patience = max(0.0, min(POLL_SECONDS, deadline - time.monotonic()))
            answer = remote.call(self._client, "outcome", id=self.id, timeout=patience, forget=self._owner is not None)
            if answer["state"] == "cancelled":
                raise DtomoError(f"Job {self.id} was cancelled.")
            if answer["state"] in (*ENDED, "unknown") and answer.get("outcome") is None:
                raise DtomoError(f"The scheduler no longer has the result of job {self.id}.")
            if answer["state"] == "failed":
                raise pickle.loads(answer["outcome"])
            if answer["state"] == "done":
                self._result = result_of(pickle.loads(answer["outcome"]), self._owner)
            elif time.monotonic() >= deadline:
                raise TimeoutError(f"Job {self.id} is still {answer['state']}.")
        return self._result

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import job_card

        return job_card(self._status(curves=True))

    def _ipython_display_(self) -> None:
        """A card that a thread keeps up to date, so that the kernel stays free."""
        from IPython.display import display

        def bundle() -> dict[str, str]:
            return {"text/html": self._repr_html_(), "text/plain": repr(self)}

        def follow(handle: Any) -> None:
            try:
                ended = False
                while not ended:
                    time.sleep(REDRAW_SECONDS)
                    ended = self.status().state in ENDED
                    handle.update(bundle(), raw=True)
            except DtomoError:
                return  # the cluster is gone, and the card keeps its last state

        is_live = "ipykernel" in sys.modules and self.status().state not in ENDED
        handle = display(bundle(), raw=True, display_id=is_live or None)
        if is_live:
            threading.Thread(target=follow, args=(handle,), daemon=True).start()

    def __repr__(self) -> str:
        return f"<dtomo job {self.id}>"


def wait_interruptibly(job: Job, wait: Any = None) -> Any:
    """`job.result`, for a caller whose Ctrl-C is meant for the job."""
    wait = wait or job.result
    try:
        return wait()
    except KeyboardInterrupt:
        try:
            job._request(*interrupt_requests())
            result = wait()
        except KeyboardInterrupt:
            job._request("pause", "cancel")
            raise
        except DtomoError:
            raise KeyboardInterrupt from None
        if "stop" not in interrupt_requests():
            raise
        return result


def required_client(client: Any) -> Any:
    if (client := client or current_client()) is None:
        raise DtomoError("Jobs live on a Dask scheduler, and there is no client. Make a distributed.Client first.")
    return client


def jobs(client: Any = None) -> dict[str, Job]:
    """The jobs on a cluster, oldest first, whoever submitted them."""
    client = required_client(client)
    return {status["id"]: Job(client, status["id"]) for status in remote.statuses(client)}
