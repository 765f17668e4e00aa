"""Running a request from the command line: a cluster, a job on it, its progress, and its summary."""

import os
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypedDict, Unpack

from dtomo.cli import output
from dtomo.cli.painter import Painter
from dtomo.cli.progress import POLL_SECONDS, ProgressDisplay
from dtomo.errors import DtomoError
from dtomo.service import fork_server

if TYPE_CHECKING:
    from dtomo.api.posteriors import Posterior
    from dtomo.api.requests.connection import Connection
    from dtomo.api.requests.request import Request, Returned
    from dtomo.api.results import Result
    from dtomo.pipeline.jobs.work import Answer
    from dtomo.pipeline.planning.plan import Plan
    from dtomo.service.remote import RemoteJob
    from dtomo.store.records import Summary

PORT = 8786  # of `dtomo serve`
SMALL_FILE_BYTES = 1 << 22
CLUSTER_FLAGS = {"scheduler", "workers", "memory_limit"}


def begin(options: Mapping[str, object], dry_run: bool = False) -> float:
    """The time now. Unless the options ask for another cluster, the default one's worker starts loading."""
    if not dry_run and not options.keys() & CLUSTER_FLAGS:
        fork_server.begin()
    return time.monotonic()


def reconstruct(scan: str, out: str, options: Mapping[str, object], *, as_json: bool, dry_run: bool) -> None:
    """A short run does without a cluster. The file's size is a first guess, by which other cores begin to load."""
    began = time.monotonic()
    painter = None
    is_a_small_file = os.path.isfile(scan) and os.path.getsize(scan) < SMALL_FILE_BYTES
    if not is_a_small_file or dry_run or options.keys() & CLUSTER_FLAGS:
        begin(options, dry_run)
    elif sys.platform == "linux" and "dask" not in sys.modules:
        painter = Painter()
        fork_server.collect_seldom_while_loading()
    from dtomo.api.requests.scan_requests import reconstruct_request
    from dtomo.cli import short_runs

    request = reconstruct_request(scan, out, options, dry_run=dry_run)
    if not dry_run and not request.connection.is_chosen and short_runs.is_short(plan_of(request)):
        report(short_runs.run(request, painter), began, as_json)
    else:
        run_and_report(request, began, as_json=as_json, dry_run=dry_run)


def with_default_scheduler(options: Mapping[str, object]) -> dict[str, object]:
    """The options with the scheduler that `dtomo serve` starts, unless they name another."""
    uses_tls = options.get("tls") or os.environ.get("DTOMO_TLS")
    protocol = "tls" if uses_tls else "tcp"
    address = os.environ.get("DASK_SCHEDULER_ADDRESS") or f"{protocol}://127.0.0.1:{PORT}"
    return {"scheduler": address, **options}


def _on_a_cluster(request: "Request[Returned]") -> "Request[Returned]":
    """The command line uses one for all but short runs, for the dashboard and for a worker that may be lost."""
    return replace(request, connection=with_a_cluster(request.connection))


def with_a_cluster(connection: "Connection") -> "Connection":
    from dask.system import CPU_COUNT

    if connection.is_chosen:
        return connection
    if connection.options["min_workers"] is not None:
        raise DtomoError("--min-workers waits for the workers of a running cluster, and goes with --scheduler.")
    return replace(connection, options=connection.options | {"threads": CPU_COUNT})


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
        output.tell(f"Dashboard: {page_address(client)}")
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
            output.tell(f"Job {job.id} is submitted.")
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
                output.tell("Stopping after this iteration, with a checkpoint. Ctrl-C again stops at once.")
            has_waited_before = True
            answer = None
            while answer is None:
                with suppress(TimeoutError):
                    answer = job.answer(timeout=POLL_SECONDS)
                display.on_status(job.status())
            return answer

        return wait_interruptibly(job, wait)


class Additions(TypedDict, total=False):
    """What a command knows beyond the run's record."""

    id: str  # of the job
    output: str  # a plain file that the result was written to
    error: float  # against the demo's phantom


def report(result: "Result | Posterior", began: float, as_json: bool, **more: Unpack[Additions]) -> None:
    """A run that diverged has said so in a notice, and leaves like any other mistake."""
    seconds = time.monotonic() - began
    if as_json:
        output.show_json({"center": None, "noise_norm": None, **result.record, **more, "seconds": seconds})
    else:
        output.show(_facts(result, more) | {"Time": f"{seconds:.1f} s"})
    if result.record.get("stop_reason") == "diverged":
        raise SystemExit(output.MISTAKE)


def _facts(result: "Result | Posterior", more: Additions) -> dict[str, str | None]:
    from dtomo.api.results import Result

    record = result.record
    array = result.x if isinstance(result, Result) else result.mean
    facts = {"Output": f"{more.get('output', result.output)} ({_size(array.shape, record)})"}
    error = f"{more['error']:.1%} against the phantom" if "error" in more else None
    return facts | {"Picture": record.get("picture")} | facts_of(record) | {"Size": None, "Error": error}


def facts_of(record: "Summary") -> dict[str, str | None]:
    """What a run has found, for people."""
    from dtomo.pipeline.solving.outcomes import how_it_ended

    facts: dict[str, str | None] = {"Size": _size(record["shape"], record) if "shape" in record else None}
    if steps := record.get("steps"):
        times = "" if steps[0]["time"] is None else f", at {steps[0]['time']:.4g} to {steps[-1]['time']:.4g} s"
        facts["Series"] = f"{len(steps)} time steps{times}"
    center = record.get("center")
    if isinstance(center, float):
        facts["Axis"] = f"column {center:.2f}"
    findings = record.get("findings", [])
    facts["Corrected"] = ", ".join(finding["cause"] for finding in findings if finding["mended"]) or None
    facts["Warnings"] = ", ".join(finding["cause"] for finding in findings if not finding["mended"]) or None
    if "offsets" in record:
        parts = sorted(zip(record["offsets"], record["origin"]["volumes"], strict=True))
        for number, ((z, y, x), name) in enumerate(parts, 1):
            facts[f"Part {number}"] = f"{name} at z {z:.2f}, y {y:.2f}, x {x:.2f}"
    elif "samples" in record:
        precisions = (
            f"noise precision {record['noise_precision']:.4g} and prior precision {record['prior_precision']:.4g}"
        )
        facts["Samples"] = f"{record['samples']}, with {precisions}"
    elif "stop_reason" in record:
        facts["Stop"] = f"{record['stop_reason']}: {how_it_ended(record)}"
        if "rounds" in record:
            facts["TV"] = f"--strength {record['strength']:.12g} --rounds {record['rounds']}"
        facts["Residual"] = _residual(record)
        facts["Hint"] = record.get("hint")
    return facts


def _size(shape: Sequence[int], record: "Summary") -> str:
    size = "×".join(map(str, shape))
    if record.get("unit"):
        size += f", voxel {record['voxel_size'][-1]:.4g} {record['unit']}"
    return size


def _residual(record: "Summary") -> str | None:
    norms = record["history"]["residual_norm"]
    if not norms or not isinstance(norms[-1], float):
        return None
    if isinstance(level := record["noise_norm"], float) and level:
        return f"{norms[-1]:.8g}, against a noise level of {level:.4g}"
    return f"{norms[-1]:.8g}"
