"""The commands on the jobs of a running cluster."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

from dtomo.cli import output, running
from dtomo.cli.flags import AsJson, OutArgument, ScanArgument, with_recipe
from dtomo.cli.progress import progress_text
from dtomo.errors import DtomoError
from dtomo.options.beamtime_options import RecipeOption
from dtomo.options.cluster_options import RunningClusterOptions, SchedulerOptions
from dtomo.options.keywords import ResultOptions
from dtomo.options.option import Option
from dtomo.options.output_options import OutputOptions

if TYPE_CHECKING:
    from distributed import Client

    from dtomo.service.remote import RemoteJob
    from dtomo.service.status import Status

STOPPING_SECONDS = 5.0  # that `cancel --keep` waits for the job to end


class SubmitFlags(ResultOptions, OutputOptions, RunningClusterOptions, RecipeOption, total=False):
    pass


def submit(
    scan: ScanArgument,
    out: OutArgument,
    json: AsJson = False,
    wait: Annotated[bool, Option("Follow the job until it ends.")] = False,
    **options: Unpack[SubmitFlags],
) -> None:
    """Start a reconstruction on a running scheduler, and print the job's id."""
    from dtomo.api.requests.scan_requests import reconstruct_request

    options = with_recipe(options, SubmitFlags, scan)
    request = reconstruct_request(scan, out, running.with_default_scheduler(options))
    running.leave_on_the_scheduler(request, as_json=json, wait=wait)


def status(
    job: Annotated[str | None, typer.Argument(metavar="[JOB]")] = None,
    json: AsJson = False,
    **options: Unpack[SchedulerOptions],
) -> None:
    """Show the jobs on a scheduler, or one of them."""
    from dtomo.service import remote

    with _connect(options) as client:
        statuses = [_find(client, job).status()] if job else remote.statuses(client)
    if json and job:
        output.show_json(vars(statuses[0]))
    elif json:
        output.show_json({"jobs": [vars(one) for one in statuses]})
    elif job:
        print(_line(statuses[0]))
        for notice in statuses[0].notices:
            print(f"  {output.plain(notice)}")
    else:
        print("\n".join(map(_line, statuses)) or "No jobs.")


def _line(status: "Status") -> str:
    detail = ""
    if status.error:
        detail = status.error
    elif status.state == "running":
        detail = progress_text(status)
    elif status.state == "queued":
        detail = "; ".join(filter(None, (status.stage, status.trouble)))
    elif status.stop_reason:
        detail = f"{status.stop_reason} at iteration {status.iteration}"
    what = f"{status.method} of {status.name} → {status.output or 'memory'}"
    return output.plain(f"{status.id}  {status.state:<9}  {status.seconds:6.0f} s  {what}  {detail}")


def cancel(
    job: Annotated[str, typer.Argument(metavar="JOB", help="Its id, or the start of that.")],
    keep: Annotated[bool, Option("Stop after this iteration, and write the iterate as the result.")] = False,
    **options: Unpack[SchedulerOptions],
) -> None:
    """End a job."""
    with _connect(options) as client:
        found = _find(client, job)
        if keep:
            found.signal("stop")
            with suppress(TimeoutError):
                found.answer(timeout=STOPPING_SECONDS)
        else:
            found.end("cancel")
        print(f"{found.id}  {found.status().state}")


def _connect(options: SchedulerOptions) -> "Client":
    from dtomo.api.requests.connection import Connection

    return Connection.of(running.with_default_scheduler(options)).lasting_client()


def _find(client: "Client", prefix: str) -> "RemoteJob":
    from dtomo.service import remote

    ids = [status.id for status in remote.statuses(client) if status.id.startswith(prefix)]
    if not ids:
        raise DtomoError(f"There is no job {prefix!r}. dtomo status lists them.")
    if len(ids) > 1:
        raise DtomoError(f"Several jobs begin with {prefix!r}. dtomo status lists them.")
    return remote.RemoteJob(client, ids[0])
