"""The executor for a Dask cluster. Vectors stay on the workers, as the results of the tasks that made them."""

import asyncio
import concurrent.futures
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict, cast

from dtomo.blocks.executors import Computed, Executor, Resources, Threads, machine_memory
from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import Held, Source, lazy
from dtomo.blocks.vector import Vector

if TYPE_CHECKING:
    from distributed import Client, Future

POLL_SECONDS = 0.25
GRACE_SECONDS = 2.0  # a task cannot be stopped, and one left running may write into a folder that was just cleared


class _Worker(TypedDict):
    """The part of the scheduler's description of a worker that is used here."""

    memory_limit: int | None
    nthreads: int


@dataclass(frozen=True, kw_only=True)
class Cluster(Executor):
    client: "Client"

    remembers_history = True

    def resources(self) -> Resources:
        """Waits until there is a worker: a batch system may not have started any yet."""
        demand = None
        while not (workers := self._workers()):
            self.interrupt()
            if demand is None:
                demand = self.client.submit(int, pure=False)  # a task that waits makes an adaptive cluster start one
            time.sleep(POLL_SECONDS)
        # A worker without a limit is taken to share a machine like this one with all the others.
        memories = [worker["memory_limit"] or machine_memory() // len(workers) for worker in workers]
        threads = [worker["nthreads"] for worker in workers]
        return Resources(
            workers=len(workers),
            threads=sum(threads),
            memory=sum(memories),
            memory_per_thread=min(memory // count for memory, count in zip(memories, threads, strict=True)),
        )

    def _workers(self) -> list[_Worker]:
        identity = self.client.sync(self.client.scheduler.identity, n_workers=-1)  # −1 asks for all of them
        return list(identity["workers"].values())

    def adopt(self, vector: Vector) -> Vector:
        """The blocks go straight to the workers. A run never does this, since scattered data dies with its worker."""
        # `Vector.load` makes sources whose last argument is their part of the array.
        parts = [cast(Source, block).arguments[-1] for block in vector.blocks]
        blocks = []
        for home, future in enumerate(self.client.scatter(parts, hash=False)):
            part = Held(future, index=None, size=1, home=home)
            blocks.append(lazy(vector.space.to_block, part))
        return Vector(vector.space, blocks)

    def _submit(self, fusion: Fusion, gather: bool) -> Callable[[], Computed]:
        self.interrupt()
        # `wait` must not refer to `fusion`, which holds on to the inputs.
        addresses = fusion.addresses
        report_key = fusion.report_key
        keeping = {address.task for address in addresses.values()}
        keys = [report_key, *(keeping & fusion.tasks.keys())]
        submitted = self.client.get(fusion.tasks, keys, sync=False)
        futures = dict(zip(keys, submitted, strict=True)) | fusion.passed_on

        def wait() -> Computed:
            all_futures = list(futures.values())
            self._wait(all_futures)
            if gather:
                bundles = dict(zip(futures, self.client.gather(all_futures, direct=False), strict=True))
                values = {node: bundles[address.task][address.position] for node, address in addresses.items()}
                return Computed(values, bundles[report_key])
            held = {}
            for node, address in addresses.items():
                held[node] = Held(futures[address.task], address.position, address.bundle_size, node.home)
            self._wait([futures[report_key]])
            (fetched,) = self.client.gather([futures[report_key]], direct=False)
            return Computed(held, fetched)

        return wait

    def _wait(self, futures: list["Future"]) -> None:
        """Dask's `wait` gets no timeout: the traceback of each that ran out would hold the futures, and with them the
        workers' memory, until Python next collects cycles."""
        began = time.monotonic()
        while not all(future.status == "finished" for future in futures):
            waiting = asyncio.run_coroutine_threadsafe(self._all_ended(futures), self.client.loop.asyncio_loop)
            try:
                while not concurrent.futures.wait([waiting], POLL_SECONDS).done:
                    if time.monotonic() - began > GRACE_SECONDS:
                        self.interrupt()
                    _raise_any_failure(futures)
            finally:
                waiting.cancel()
            _raise_any_failure(futures)
            waiting.result()

    async def _all_ended(self, futures: list["Future"]) -> None:
        from distributed import wait

        with self.client.as_current():
            await wait(futures)


def _raise_any_failure(futures: list["Future"]) -> None:
    for future in futures:
        if future.status in ("error", "cancelled"):
            future.result()  # raises what went wrong


def current_client() -> "Client | None":
    """The Dask client in force, or None. Importing `distributed` is slow, and without it there can be no client."""
    if "distributed" not in sys.modules:
        return None
    try:
        client = sys.modules["distributed"].default_client()
    except ValueError:
        return None
    return client if client.status == "running" else None


def current_executor() -> Executor:
    client = current_client()
    return Cluster(client=client) if client else Threads()
