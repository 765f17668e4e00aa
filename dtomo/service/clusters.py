"""Starting a cluster on this machine, serving one to others, and reaching one."""

import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dtomo.blocks.cgroups import machine_memory
from dtomo.blocks.executors import Threads
from dtomo.blocks.workers import Resources
from dtomo.errors import DtomoError, whole_number
from dtomo.service import fork_server
from dtomo.service.security import missing_certificate, require_guard, security_from
from dtomo.store import files

if TYPE_CHECKING:
    from distributed import Client, SchedulerPlugin

LOOPBACK = "127.0.0.1"
FREE_PORT = 0  # has the system choose one
DASHBOARD_PORT = 8787
CONNECT_SECONDS = 10
SETTINGS = {
    # Dask waits 5 minutes for a silent worker, and then ends even one that computes. The watchdog does it instead.
    "distributed.scheduler.worker-ttl": None,
    "dtomo.worker-ttl": "45s",
    "distributed.worker.profile.enabled": False,
    # A LocalCluster drops for good a worker that is missing this long after a death, even if it has only died again.
    "distributed.deploy.lost-worker-timeout": "365 days",
    "distributed.admin.large-graph-warning-threshold": "100MB",
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in fork_server.ENVIRONMENT.items()},
}


def settings() -> dict[str, object]:
    """Dask's configuration on dtomo's own clusters. What the environment sets stays as it is."""
    given = dask.config.collect_env()
    return {name: value for name, value in SETTINGS.items() if dask.config.get(name, None, config=given) is None}


def local_resources(workers: int | None, memory_limit: str | float | None, threads: int | None = None) -> Resources:
    """One worker with a thread for each core, unless a number of workers is asked for: then each has one thread.

    `memory_limit` and `threads` are those of one worker.
    """
    count = 1 if workers is None else whole_number("workers", workers, least=0)
    if threads is not None:
        threads_each = whole_number("threads", threads)
    elif workers is None:
        threads_each = CPU_COUNT
    else:
        threads_each = 1
    memory_each = _memory_a_worker(memory_limit, count)
    return Resources(
        workers=count,
        threads=count * threads_each,
        memory=count * memory_each,
        memory_per_thread=memory_each // threads_each,
    )


def _memory_a_worker(memory_limit: str | float | None, workers: int) -> int:
    if memory_limit is None:
        limit = machine_memory() // max(1, workers)
    else:
        try:
            limit = parse_bytes(str(memory_limit))
        except ValueError:
            limit = 0
    if limit <= 0:
        raise DtomoError(f"memory_limit must be a size such as 4GiB, not {memory_limit!r}.")
    return limit


@contextmanager
def local_cluster(
    resources: Resources,
    *,
    host: str = LOOPBACK,
    port: int = FREE_PORT,
    dashboard_port: int = DASHBOARD_PORT,
    tls: str | None = None,
    insecure: bool = False,
    private: bool = True,
    scheduler_file: str | None = None,
    plugin: "SchedulerPlugin | None" = None,
) -> Iterator["Client"]:
    """A client of a new scheduler, with the given workers.

    A `private` one takes no certificates from the environment. The scheduler writes its address to `scheduler_file`.
    """
    from distributed import Client, LocalCluster

    from dtomo.service import dashboard

    security = None if private else security_from(tls, "scheduler", "worker", "client")
    require_guard(host, security, insecure)
    threads = resources.threads_a_worker
    is_for_one_command = private and bool(fork_server.settings)
    with dask.config.set(settings() | fork_server.settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="distributed")
        try:
            with fork_server.children_ignore_interrupts():
                cluster = LocalCluster(
                    n_workers=resources.workers,
                    threads_per_worker=threads,
                    memory_limit=resources.memory_per_thread * threads,
                    host=host,
                    scheduler_port=port,
                    protocol="tls" if security else "tcp",
                    security=security,
                    # The dashboards ask for no certificate, so they listen only to this machine.
                    dashboard_address=f"{LOOPBACK}:{_port_if_free(dashboard_port)}",
                    # A worker without one starts a second sooner, and has its other pages on its own address.
                    worker_dashboard_address=None if host == LOOPBACK else f"{LOOPBACK}:{FREE_PORT}",
                    scheduler_kwargs={
                        "scheduler_file": scheduler_file,
                        "plugins": [plugin] if plugin else [],
                        "dashboard": not is_for_one_command,
                    },
                    silence_logs=logging.CRITICAL if private else logging.WARNING,
                )
        except RuntimeError as error:
            raise DtomoError(f"Cannot start a cluster on {host}:{port}: {error.__cause__ or error}") from error
        with cluster, Client(cluster, set_as_default=False) as client:
            if is_for_one_command:
                dashboard.add_dasks_own_soon(cluster.scheduler)
            yield client


@contextmanager
def cluster_in_this_process() -> Iterator["Client"]:
    """Threads under a scheduler, for several jobs at once. A script needs no `__main__` guard for it."""
    from distributed import Client, LocalCluster

    with dask.config.set(settings()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="distributed")
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=Threads().resources().threads,
            memory_limit=machine_memory(),
            processes=False,
            host=LOOPBACK,
            protocol="tcp",
            dashboard_address=f"{LOOPBACK}:{FREE_PORT}",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client


def _port_if_free(port: int) -> int:
    """`port`, or `FREE_PORT` if it is taken."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return FREE_PORT
    return port


def connect(address: str, tls: str | None = None) -> "Client":
    """`address` may also be the file that a scheduler has written its address to."""
    from distributed import Client

    security = None
    if tls or _is_scheduler_file(address) or not address.startswith("tcp://"):
        security = security_from(tls, "client")
    dask_has_a_certificate = dask.config.get("distributed.comm.tls.client.cert", None)
    if address.startswith("tls://") and security is None and not dask_has_a_certificate:
        raise missing_certificate(address, "client")
    try:
        with warnings.catch_warnings(action="ignore"):
            return Client(address_of(address), security=security, set_as_default=False, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise DtomoError(f"Cannot reach a scheduler at {address}: {error.__cause__ or error}") from error


def _is_scheduler_file(scheduler: str) -> bool:
    return scheduler.endswith(".json")


def address_of(scheduler: str) -> str:
    """`scheduler` is an address already, or a file that holds one."""
    if not _is_scheduler_file(scheduler):
        return scheduler
    document = files.read_json(files.absolute(scheduler))
    if not isinstance(document, dict) or "address" not in document:
        raise DtomoError(f"{scheduler} does not exist, or holds no address. Is the scheduler running?")
    return str(document["address"])
