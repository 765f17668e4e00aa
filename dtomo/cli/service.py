"""The commands of the service."""

import os
import signal
import threading
import time
from contextlib import suppress
from typing import Annotated, Any

import typer

from dtomo.cli import flags, output, running
from dtomo.cli.flags import Flag, with_flags
from dtomo.cli.scans import Out, Scan
from dtomo.errors import DtomoError

PORT = 8786
JobId = Annotated[str, typer.Argument(metavar="JOB", help="Its id, or the start of that.")]


def with_default_scheduler(options: dict[str, Any]) -> dict[str, Any]:
    protocol = "tls" if options.get("tls") or os.environ.get("DTOMO_TLS") else "tcp"
    return {"scheduler": os.environ.get("DASK_SCHEDULER_ADDRESS") or f"{protocol}://127.0.0.1:{PORT}"} | options


def _wait_for_a_signal(is_alive: Any) -> None:
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    while is_alive() and not ended.wait(0.5):
        pass


_SERVE = {
    "host": Flag(str, "The address to listen on. Default 127.0.0.1. Any other needs --tls or --insecure.", "HOST"),
    "port": Flag(int, f"Default {PORT}; 0 takes a free one."),
    "dashboard_port": Flag(int, "Always on 127.0.0.1. Default 8787."),
    "tls": flags.REMOTE["tls"],
    "insecure": Flag(bool, "Let anybody who reaches the port run code here."),
    "scheduler_file": Flag(str, "Write the address to this file, for workers and clients.", "FILE.json"),
}


@with_flags(_SERVE, flags.LOCAL)
def serve(
    workers: int | None = None, threads: int | None = None, memory_limit: str | None = None, **options: Any
) -> None:
    """Run a scheduler that keeps jobs, with workers on this machine. --workers 0 leaves the work to others."""
    from dtomo.service import clusters
    from dtomo.service.dashboard import page_address
    from dtomo.service.plugin import Jobs

    resources = clusters.local_resources(workers, memory_limit, threads)
    options.setdefault("port", PORT)
    with clusters.local_cluster(resources, **options, private=False) as client:
        client.register_plugin(Jobs())
        output.show(
            {
                "Scheduler": client.scheduler.address,
                "Dashboard": page_address(client),
                "Workers": resources.workers,
            }
        )
        _wait_for_a_signal(lambda: client.status == "running")


@with_flags(
    {
        "tls": flags.REMOTE["tls"],
        "host": Flag(
            str,
            "The address that other workers reach this one at. By default the one that faces the scheduler.",
            "HOST",
        ),
        "insecure": _SERVE["insecure"],
    },
    flags.LOCAL,
)
def worker(
    scheduler: Annotated[str, typer.Argument(metavar="ADDRESS", help="The scheduler's, or its scheduler file.")],
    **options: Any,
) -> None:
    """Lend this machine's cores to a scheduler."""
    from dtomo.service import clusters

    resources = clusters.local_resources(
        options.pop("workers", None), options.pop("memory_limit", None), options.pop("threads", None)
    )
    clusters.run_workers(scheduler, resources, **options)


@with_flags({"days": Flag(int, "How long they are valid. Default 365.")})
def certificates(folder: Annotated[str, typer.Argument(metavar="DIR")], days: int = 365) -> None:
    """Make the certificates for a cluster with mutual TLS."""
    from dtomo.errors import whole_number
    from dtomo.service.security import make_certificates

    make_certificates(folder, whole_number("--days", days))
    output.show(
        {"Folder": f"{os.path.abspath(folder)}: ca.pem, scheduler.pem, worker.pem and client.pem. Give it as --tls."}
    )


def detached(request: Any, destination: Any, as_json: bool, wait: bool = False) -> None:
    if destination.dry_run or request.place.starts_a_cluster:
        raise DtomoError("--detach leaves a job on a running scheduler, and takes no --dry-run.")
    with request.place.connected() as client:
        began, job = time.monotonic(), request.submit(client)
        if wait:
            output.note(f"Job {job.id} is submitted.")
            running.report(running.follow(job), began, as_json, id=job.id)
        elif as_json:
            output.show_json(vars(job.status()))
        else:
            print(job.id)


@with_flags(
    flags.SOLVE,
    flags.VOLUME,
    flags.SCAN,
    flags.OUTPUT,
    flags.REMOTE,
    {"wait": Flag(bool, "Follow the job until it ends.")},
    flags.JSON,
)
def submit(scan: Scan, out: Out, json: bool = False, wait: bool = False, **options: Any) -> None:
    """Start a reconstruction on a running scheduler, and print the job's id."""
    from dtomo.api.scans import reconstruct_request

    detached(*reconstruct_request(scan, out, with_default_scheduler(options)), json, wait)


def _connect(options: dict[str, Any]) -> Any:
    from dtomo.service.clusters import connect

    return connect(with_default_scheduler(options)["scheduler"], options.get("tls"))


def _find(client: Any, prefix: str) -> Any:
    from dtomo.api.jobs import jobs

    found = [job for id, job in jobs(client).items() if id.startswith(prefix)]
    if len(found) != 1:
        raise DtomoError(
            f"{'Several jobs begin with' if found else 'There is no job'} {prefix!r}. dtomo status lists them."
        )
    return found[0]


@with_flags(flags.REMOTE, flags.JSON)
def status(
    job: Annotated[str | None, typer.Argument(metavar="[JOB]")] = None, json: bool = False, **options: Any
) -> None:
    """Show the jobs on a scheduler, or one of them."""
    from dtomo.api.jobs import jobs

    with _connect(options) as client:
        statuses = [found.status() for found in ([_find(client, job)] if job else jobs(client).values())]
    if json:
        output.show_json(vars(statuses[0]) if job else {"jobs": [vars(one) for one in statuses]})
        return
    for one in statuses:
        detail = one.error or (
            output.progress_text(one)
            if one.state == "running"
            else one.stop_reason and f"{one.stop_reason} at iteration {one.iteration}"
        )
        print(
            output.plain(
                f"{one.id}  {one.state:<9}  {one.seconds:6.0f} s  "
                f"{one.method} of {one.name} → {one.output or 'memory'}  {detail or ''}"
            )
        )
        for notice in one.notices if job else ():
            print(f"  {output.plain(notice)}")
    if not statuses:
        print("No jobs.")


@with_flags({"keep": Flag(bool, "Stop after this iteration, and write the iterate as the result.")}, flags.REMOTE)
def cancel(job: JobId, keep: bool = False, **options: Any) -> None:
    """End a job."""
    with _connect(options) as client:
        found = _find(client, job)
        if keep:
            found.stop()
            with suppress(TimeoutError):
                found.result(timeout=5)
        else:
            found.cancel()
        print(f"{found.id}  {found.status().state}")
