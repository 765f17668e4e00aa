"""Lending this machine's cores to a scheduler, and joining it again whenever it is lost."""

import asyncio
import logging
import signal
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import dask

from dtomo.blocks.workers import Resources
from dtomo.errors import DtomoError
from dtomo.service import clusters
from dtomo.service.security import missing_certificate, require_guard, security_from

if TYPE_CHECKING:
    from distributed import Security

FIRST_JOIN_SECONDS = 120.0  # at most, since an address that has never answered may simply be wrong
CONNECT_SECONDS = 2.0
PAUSE_SECONDS = 0.5
STARTING_SECONDS = 120.0  # for a worker's process

logger = logging.getLogger("dtomo")


@dataclass(frozen=True)
class Lender:
    """`scheduler` is an address, or a file that holds one. `patience` is the seconds for which it may be away."""

    scheduler: str
    resources: Resources
    patience: float
    tls: str | None = None
    host: str | None = None
    insecure: bool = False

    def run(self) -> None:
        """Returns on a signal, and raises if the scheduler stays away."""
        with dask.config.set(clusters.settings()):
            asyncio.run(self._until_a_signal())

    async def _until_a_signal(self) -> None:
        signalled = asyncio.Event()
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            try:
                loop.add_signal_handler(number, signalled.set)
            except NotImplementedError:  # on Windows
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(signalled.set))
        workers = [asyncio.create_task(self._keep_a_worker()) for _ in range(self.resources.workers)]
        tasks = [*workers, asyncio.create_task(signalled.wait())]
        ended, others = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in others:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for task in ended:
            task.result()

    async def _keep_a_worker(self) -> None:
        """A nanny runs a worker in its own process, and starts it again if it dies. Both end with the connection."""
        from distributed import Nanny

        threads = self.resources.threads_a_worker
        deadline = time.monotonic() + min(self.patience, FIRST_JOIN_SECONDS)
        while True:
            address, security = await self._reached(deadline)
            nanny = Nanny(
                address,
                nthreads=threads,
                memory_limit=self.resources.memory_per_thread * threads,
                security=security,
                host=self.host,
                dashboard_address=f"{clusters.LOOPBACK}:{clusters.FREE_PORT}",
                death_timeout=STARTING_SECONDS,
            )
            try:
                await nanny
                await nanny.finished()
            except (OSError, RuntimeError) as error:
                # Unless the scheduler has gone again just now, the fault is here, as with a wrong --host.
                if await self._why_not_reached(address, security) is None and not _is_of_the_network(error):
                    raise DtomoError(f"Cannot join the scheduler at {address}: {error.__cause__ or error}") from error
                continue
            finally:
                await nanny.close()
            logger.warning("Lost the scheduler at %s. Trying to join it again, for up to %g s.", address, self.patience)
            deadline = time.monotonic() + self.patience

    async def _reached(self, deadline: float) -> tuple[str, "Security | None"]:
        """The file is read anew each time, since a scheduler that restarts may take another port."""
        while True:
            try:
                address = clusters.address_of(self.scheduler)
            except DtomoError as error:
                cause: Exception | None = error
            else:
                security = self._security_for(address)
                cause = await self._why_not_reached(address, security)
                if cause is None:
                    return address, security
            if time.monotonic() > deadline:
                raise DtomoError(f"Cannot join the scheduler at {self.scheduler}: {cause}")
            await asyncio.sleep(PAUSE_SECONDS)

    def _security_for(self, address: str) -> "Security | None":
        """A worker runs what it is sent, so it is guarded like a scheduler."""
        security = None
        if self.tls or not address.startswith("tcp://"):
            security = security_from(self.tls, "worker")
        if address.startswith("tls://") and security is None:
            raise missing_certificate(address, "worker")
        # With no `host`, a worker listens on the network that leads to the scheduler.
        require_guard(self.host or _host_in(address), security, self.insecure)
        return security

    async def _why_not_reached(self, address: str, security: "Security | None") -> Exception | None:
        from distributed import Security
        from distributed.comm import connect
        from distributed.comm.core import FatalCommClosedError

        arguments = (security or Security()).get_connection_args("worker")
        try:
            # The timeout of `connect` does not cover its handshake.
            comm = await asyncio.wait_for(connect(address, CONNECT_SECONDS, **arguments), 3 * CONNECT_SECONDS)
        except (FatalCommClosedError, ValueError, TypeError, RuntimeError) as error:  # which no waiting mends
            raise DtomoError(f"Cannot join the scheduler at {address}: {error.__cause__ or error}") from error
        except OSError as error:
            return error
        with suppress(OSError):
            await comm.close()
        return None


def _is_of_the_network(error: BaseException) -> bool:
    from distributed.comm import CommClosedError

    return any(isinstance(one, CommClosedError | TimeoutError) for one in (error, error.__cause__))


def _host_in(address: str) -> str:
    _, _, host_and_port = address.rpartition("://")
    host, _, _ = host_and_port.rpartition(":")
    return host
