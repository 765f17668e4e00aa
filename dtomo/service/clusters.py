"""Starting a cluster on this machine, serving one to others, and reaching one."""

import asyncio
import logging
import os
import signal
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dtomo.blocks.executors import Resources, machine_memory
from dtomo.errors import DtomoError, whole_number
from dtomo.service import fork_server
from dtomo.service.security import missing_certificate, require_guard, security_from
from dtomo.store import files

if TYPE_CHECKING:
    from distributed import Client, Security

LOOPBACK = "127.0.0.1"
FREE_PORT = 0  # has the system choose one
DASHBOARD_PORT = 8787
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 120  # of a worker that starts before its scheduler
SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # A LocalCluster drops for good a worker that is missing this long after a death, even if it has only died again.
    "distributed.deploy.lost-worker-timeout": "365 days",
    "distributed.admin.large-graph-warning-threshold": "100MB",
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in fork_server.ENVIRONMENT.items()},
}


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


def _threads_a_worker(resources: Resources) -> int:
    if not resources.workers:  # a scheduler alone, for which Dask wants a number all the same
        return 1
    return max(1, resources.threads // resources.workers)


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
) -> Iterator["Client"]:
    """A client of a new scheduler, with the given workers.

    A `private` one takes no certificates from the environment. The scheduler writes its address to `scheduler_file`.
    """
    from distributed import Client, LocalCluster

    security = None if private else security_from(tls, "scheduler", "worker", "client")
    require_guard(host, security, insecure)
    threads = _threads_a_worker(resources)
    with dask.config.set(SETTINGS | fork_server.settings), warnings.catch_warnings():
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
                    worker_dashboard_address=f"{LOOPBACK}:{FREE_PORT}",
                    scheduler_kwargs={"scheduler_file": scheduler_file},
                    silence_logs=logging.CRITICAL if private else logging.WARNING,
                )
        except RuntimeError as error:
            raise DtomoError(f"Cannot start a cluster on {host}:{port}: {error.__cause__ or error}") from error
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
            return Client(_address_of(address), security=security, set_as_default=False, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise DtomoError(f"Cannot reach a scheduler at {address}: {error.__cause__ or error}") from error


def _is_scheduler_file(scheduler: str) -> bool:
    return scheduler.endswith(".json")


def _address_of(scheduler: str) -> str:
    """`scheduler` is an address already, or a file that holds one."""
    if not _is_scheduler_file(scheduler):
        return scheduler
    document = files.read_json(files.absolute(scheduler))
    if not document:
        raise DtomoError(f"{scheduler} does not exist. Is the scheduler running?")
    return str(document["address"])


def run_workers(
    scheduler: str, resources: Resources, tls: str | None = None, host: str | None = None, insecure: bool = False
) -> None:
    """Run workers until the scheduler closes or a signal comes.

    A worker runs what it is sent, so it is guarded like a scheduler.
    """
    if _is_scheduler_file(scheduler):
        _wait_for_file(scheduler)
    address = _address_of(scheduler)
    security = None
    if tls or not address.startswith("tcp://"):
        security = security_from(tls, "worker")
    if address.startswith("tls://") and security is None:
        raise missing_certificate(address, "worker")
    # With no `host`, a worker listens on the network that leads to the scheduler.
    require_guard(host or _host_in(address), security, insecure)
    try:
        with dask.config.set(SETTINGS):
            asyncio.run(_work_until_ended(address, resources, security, host))
    except (OSError, RuntimeError) as error:
        raise DtomoError(f"Cannot join the scheduler at {address}: {error.__cause__ or error}") from error


def _wait_for_file(path: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not os.path.exists(path) and time.monotonic() < deadline:
        time.sleep(0.5)


def _host_in(address: str) -> str:
    _, _, host_and_port = address.rpartition("://")
    host, _, _ = host_and_port.rpartition(":")
    return host


async def _work_until_ended(address: str, resources: Resources, security: "Security | None", host: str | None) -> None:
    from distributed import Nanny

    signalled = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, signalled.set)
        except NotImplementedError:  # on Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(signalled.set))
    threads = _threads_a_worker(resources)
    async with AsyncExitStack() as stack:
        nannies = []  # each runs one worker in a process of its own, and starts it again if it dies
        for _ in range(resources.workers):
            nanny = Nanny(
                address,
                nthreads=threads,
                memory_limit=resources.memory_per_thread * threads,
                security=security,
                host=host,
                dashboard_address=f"{LOOPBACK}:{FREE_PORT}",
                death_timeout=PATIENCE_SECONDS,
            )
            nannies.append(await stack.enter_async_context(nanny))
        a_signal = asyncio.ensure_future(signalled.wait())
        all_finished = asyncio.gather(*(nanny.finished() for nanny in nannies))
        await asyncio.wait((a_signal, all_finished), return_when=asyncio.FIRST_COMPLETED)
