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
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dtomo.blocks.executors import Resources, machine_memory
from dtomo.errors import DtomoError, whole_number
from dtomo.service import fork_server
from dtomo.service.security import is_loopback, security_from

DASHBOARD_PORT = 8787
PATIENCE_SECONDS = 120  # of a worker that starts before its scheduler
SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # A LocalCluster drops for good a worker that is missing this long after a death, even if it has only died again.
    "distributed.deploy.lost-worker-timeout": "365 days",
    "distributed.admin.large-graph-warning-threshold": "100MB",
}


def local_resources(workers: int | None, memory_limit: Any, threads: int | None = None) -> Resources:
    """One worker with a thread for each core, unless a number of workers is asked for: then each has one thread."""
    count = 1 if workers is None else whole_number("workers", workers, least=0)
    threads = whole_number("threads", threads) if threads is not None else CPU_COUNT if workers is None else 1
    try:
        limit = machine_memory() // max(1, count) if memory_limit is None else parse_bytes(str(memory_limit))
    except ValueError:
        limit = 0
    if limit <= 0:
        raise DtomoError(f"memory_limit must be a size such as 4GiB, not {memory_limit!r}.")
    return Resources(count, count * threads, count * limit, limit // threads)


def _free(port: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return 0
    return port


@contextmanager
def local_cluster(
    resources: Resources,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    dashboard_port: int = DASHBOARD_PORT,
    tls: str | None = None,
    insecure: bool = False,
    private: bool = True,
    **scheduler_options: Any,
) -> Iterator[Any]:
    """A client of a new scheduler, with the given workers.

    A `private` one takes no certificates from the environment.
    """
    from distributed import Client, LocalCluster

    security = None if private else security_from(tls, "scheduler", "worker", "client")
    _require_guard(host, security, insecure)
    threads = resources.threads // max(1, resources.workers) or 1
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
                    dashboard_address=f"127.0.0.1:{_free(dashboard_port)}",
                    worker_dashboard_address="127.0.0.1:0",
                    scheduler_kwargs=scheduler_options,
                    silence_logs=logging.CRITICAL if private else logging.WARNING,
                )
        except RuntimeError as error:
            raise DtomoError(f"Cannot start a cluster on {host}:{port}: {error.__cause__ or error}") from error
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client


def connect(address: str, tls: str | None = None) -> Any:
    """`address` may also be the file that a scheduler has written its address to."""
    from distributed import Client

    is_file = address.endswith(".json")
    security = security_from(tls, "client") if tls or is_file or not address.startswith("tcp://") else None
    if (
        address.startswith("tls://")
        and security is None
        and not dask.config.get("distributed.comm.tls.client.cert", None)
    ):
        raise DtomoError(
            f"{address} demands a certificate. Give the folder that holds ca.pem and client.pem with --tls."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return Client(
                address_in(address) if is_file else address, security=security, set_as_default=False, timeout=10
            )
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise DtomoError(f"Cannot reach a scheduler at {address}: {error.__cause__ or error}") from error


def address_in(scheduler_file: str) -> str:
    from dtomo.store import files

    if not (document := files.read_json(files.absolute(scheduler_file))):
        raise DtomoError(f"{scheduler_file} does not exist. Is the scheduler running?")
    return str(document["address"])


def run_workers(
    scheduler: str, resources: Resources, tls: str | None = None, host: str | None = None, insecure: bool = False
) -> None:
    """Until the scheduler closes or a signal comes.

    A worker runs what it is sent, so it is guarded like a scheduler.
    """
    from distributed import Nanny

    deadline = time.monotonic() + PATIENCE_SECONDS
    while scheduler.endswith(".json") and not os.path.exists(scheduler) and time.monotonic() < deadline:
        time.sleep(0.5)
    address = address_in(scheduler) if scheduler.endswith(".json") else scheduler
    security = security_from(tls, "worker") if tls or not address.startswith("tcp://") else None
    if address.startswith("tls://") and not security:
        raise DtomoError(
            f"{address} demands a certificate. Give the folder that holds ca.pem and worker.pem with --tls."
        )
    facing = host or address.rpartition("://")[2].rpartition(":")[0]
    _require_guard(facing, security, insecure)
    threads = resources.threads // max(1, resources.workers)
    options = {
        "nthreads": threads,
        "memory_limit": resources.memory_per_thread * threads,
        "security": security,
        "host": host,
    }

    async def work() -> None:
        ended = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, ended.set)
        async with AsyncExitStack() as stack:
            start = (
                Nanny(address, dashboard_address="127.0.0.1:0", death_timeout=PATIENCE_SECONDS, **options)
                for _ in range(resources.workers)
            )
            nannies = [await stack.enter_async_context(nanny) for nanny in start]
            waits = asyncio.ensure_future(ended.wait()), asyncio.gather(*(nanny.finished() for nanny in nannies))
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)

    try:
        with dask.config.set(SETTINGS):
            asyncio.run(work())
    except (OSError, RuntimeError) as error:
        raise DtomoError(f"Cannot join the scheduler at {address}: {error.__cause__ or error}") from error


def _require_guard(host: str, security: Any, insecure: bool) -> None:
    if not (is_loopback(host) or security or insecure):
        raise DtomoError(
            f"Whoever reaches a Dask cluster on {host} can run code on it. "
            "Make certificates with dtomo certificates DIR "
            "and give --tls DIR, or say --insecure if the network is yours alone."
        )
