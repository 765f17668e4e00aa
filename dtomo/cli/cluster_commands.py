"""The commands that make a cluster."""

import os
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

from dtomo.cli import output
from dtomo.cli.running import PORT
from dtomo.errors import DtomoError, positive_number, whole_number
from dtomo.options.cluster_options import LocalClusterOptions, TlsOption
from dtomo.options.option import Flag, Option

if TYPE_CHECKING:
    from dtomo.blocks.workers import Resources
    from dtomo.service.keeping import Keeper

Insecure = Annotated[bool, Option("Let anybody who reaches the port run code here.")]


class NodeFlags(TlsOption, LocalClusterOptions, total=False):
    pass


def serve(
    host: Annotated[
        str, Option("The address to listen on. Any but loopback needs --tls or --insecure.", flag=Flag("HOST"))
    ] = "127.0.0.1",
    port: Annotated[int, Option("The scheduler's. 0 takes a free one.")] = PORT,
    dashboard_port: Annotated[int, Option("The dashboard's, always on 127.0.0.1.")] = 8787,
    insecure: Insecure = False,
    scheduler_file: Annotated[
        str | None, Option("Write the address to this file, for workers and clients.", flag=Flag("FILE.json"))
    ] = None,
    state: Annotated[
        str | None,
        Option("Keep the jobs here, for a restart. By default a folder in ~/.local/state/dtomo.", flag=Flag("DIR")),
    ] = None,
    **options: Unpack[NodeFlags],
) -> None:
    """Run a scheduler that keeps jobs, with workers on this machine. --workers 0 leaves the work to others."""
    from dtomo.service import clusters, remote
    from dtomo.service.dashboard import page_address
    from dtomo.service.plugin import Jobs

    resources = _resources(options)
    with ExitStack() as stack:
        keeper, kept_in = _keeper(stack, state, port, scheduler_file)
        cluster = clusters.local_cluster(
            resources,
            host=host,
            port=port,
            dashboard_port=dashboard_port,
            tls=options.get("tls"),
            insecure=insecure,
            private=False,
            scheduler_file=scheduler_file,
            plugin=Jobs(keeper),
        )
        client = stack.enter_context(cluster)
        output.show(
            {
                "Scheduler": client.scheduler.address,
                "Dashboard": page_address(client),
                "Workers": str(resources.workers),
                "State": kept_in,
            }
        )
        _wait_for_a_signal(lambda: client.status == "running")
        if client.status == "running":
            remote.stop_jobs(client)


def _keeper(stack: ExitStack, state: str | None, port: int, scheduler_file: str | None) -> tuple["Keeper | None", str]:
    """What keeps the jobs, and where it does so or why nothing does."""
    from dtomo.api.serving import keeper_in
    from dtomo.service.job_store import default_folder
    from dtomo.store import files

    folder = default_folder(port, scheduler_file) if state is None else files.absolute(state)
    if folder is None:
        return None, "not kept, since a service on a free port is not found again. Give --state."
    try:
        keeper = stack.enter_context(keeper_in(folder, or_beside=state is None))
    except OSError as error:
        if state is not None:
            raise DtomoError(f"Cannot keep the jobs in {folder}: {error.strerror}.") from error
        return None, f"not kept, since {folder} cannot be written ({error.strerror}). Give --state."
    return keeper, keeper.store.location


def _wait_for_a_signal(is_alive: Callable[[], bool]) -> None:
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    while is_alive() and not ended.wait(0.5):
        pass


def worker(
    scheduler: Annotated[str, typer.Argument(metavar="ADDRESS", help="The scheduler's, or its scheduler file.")],
    host: Annotated[
        str | None,
        Option("Where other workers reach this one. By default the side that faces the scheduler.", flag=Flag("HOST")),
    ] = None,
    insecure: Insecure = False,
    patience: Annotated[
        float, Option("How long to go on trying to join a scheduler that is lost.", flag=Flag("SECONDS"))
    ] = 600.0,
    **options: Unpack[NodeFlags],
) -> None:
    """Lend this machine's cores to a scheduler, and join it again after a restart or an outage."""
    from dtomo.service.lending import Lender

    resources = _resources(options)
    if not resources.workers:
        raise DtomoError("workers must be at least 1.")
    patience = positive_number("--patience", patience, or_zero=True)
    Lender(scheduler, resources, patience, options.get("tls"), host, insecure).run()


def _resources(options: NodeFlags) -> "Resources":
    from dtomo.service.clusters import local_resources

    return local_resources(options.get("workers"), options.get("memory_limit"), options.get("threads"))


def certificates(
    folder: Annotated[str, typer.Argument(metavar="DIR")],
    days: Annotated[int, Option("How long they are valid.")] = 365,
) -> None:
    """Make the certificates for a cluster with mutual TLS."""
    from dtomo.service.security import make_certificates

    make_certificates(folder, whole_number("--days", days))
    contents = "ca.pem, scheduler.pem, worker.pem and client.pem"
    output.show({"Folder": f"{os.path.abspath(folder)}: {contents}. Give it as --tls."})
