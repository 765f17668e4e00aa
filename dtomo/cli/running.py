"""Running a request from the command line: a cluster, a job on it, and its progress."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from dtomo.cli import output
from dtomo.cli.progress import ProgressDisplay
from dtomo.cli.summaries import report
from dtomo.errors import DtomoError
from dtomo.service import fork_server

if TYPE_CHECKING:
    from dtomo.api.requests.request import Request, Returned
    from dtomo.pipeline.jobs.work import Answer
    from dtomo.pipeline.plan import Plan
    from dtomo.service.remote import RemoteJob

POLL_SECONDS = 0.25
PORT = 8786  # of `dtomo serve`


def begin(options: Mapping[str, object], dry_run: bool = False) -> float:
    """The time now. Unless the options ask for another cluster, the default one's worker starts loading."""
    if not dry_run and not options.keys() & {"scheduler", "workers", "memory_limit"}:
        fork_server.begin()
    return time.monotonic()


def with_default_scheduler(options: Mapping[str, object]) -> dict[str, object]:
    """For the commands that talk to a running cluster: by default the one that `dtomo serve` starts."""
    uses_tls = options.get("tls") or os.environ.get("DTOMO_TLS")
    protocol = "tls" if uses_tls else "tcp"
    address = os.environ.get("DASK_SCHEDULER_ADDRESS") or f"{protocol}://127.0.0.1:{PORT}"
    return {"scheduler": address, **options}


def _on_a_cluster(request: "Request[Returned]") -> "Request[Returned]":
    """The command line always uses one, for the dashboard and for a worker that may be lost."""
    from dask.system import CPU_COUNT

    connection = request.connection
    if connection.is_chosen:
        return request
    if connection.options["min_workers"] is not None:
        raise DtomoError("--min-workers waits for the workers of a running cluster, and goes with --scheduler.")
    return replace(request, connection=replace(connection, options=connection.options | {"threads": CPU_COUNT}))


def plan_of(request: "Request[Returned]") -> "Plan":
    return _on_a_cluster(request).plan()


def show_plan(request: "Request[Returned]", as_json: bool) -> None:
    plan = plan_of(request)
    if as_json:
        output.show_json(plan.as_dict())
    else:
        print(plan)


def run(request: "Request[Returned]") -> "Returned":
    from dtomo.service.dashboard import page_address

    request = _on_a_cluster(request)
    with request.connected() as client:
        job = request.submit(client)
        output.note(f"Dashboard: {page_address(client)}")
        return request.result_of(_follow(job))


def run_and_report(request: "Request[Returned]", began: float, *, as_json: bool, dry_run: bool) -> None:
    if dry_run:
        show_plan(request, as_json)
    else:
        report(run(request), began, as_json)


def leave_on_the_scheduler(request: "Request[Returned]", *, as_json: bool, wait: bool = False) -> None:
    with request.connected() as client:
        began = time.monotonic()
        job = request.submit(client)
        if wait:
            output.note(f"Job {job.id} is submitted.")
            report(request.result_of(_follow(job)), began, as_json, id=job.id)
        elif as_json:
            output.show_json(vars(job.status()))
        else:
            print(job.id)


def _follow(job: "RemoteJob") -> "Answer":
    from dtomo.api.requests.interrupts import wait_interruptibly

    has_waited_before = False
    with ProgressDisplay() as display:
        job.callback = display.on_event

        def wait() -> "Answer":
            nonlocal has_waited_before
            if has_waited_before:
                output.note("Stopping after this iteration, with a checkpoint. Ctrl-C again stops at once.")
            has_waited_before = True
            answer = None
            while answer is None:
                with suppress(TimeoutError):
                    answer = job.answer(timeout=POLL_SECONDS)
                display.on_status(job.status())
            return answer

        return wait_interruptibly(job, wait)
