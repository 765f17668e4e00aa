"""The executor for a Dask cluster. Vectors stay on the workers, as the results of the tasks that made them."""

import asyncio
import concurrent.futures
import sys
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, TypedDict, cast

import dask

from dtomo.blocks.executors import POLL_SECONDS, Computed, Executor, Resources, Threads, machine_memory, with_a_team
from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import SCALARS, Held, Source, Value, lazy
from dtomo.blocks.vector import Vector

if TYPE_CHECKING:
    from distributed import Client, Future

GRACE_SECONDS = 2.0  # a task cannot be stopped, and one left running may write into a folder that was just cleared


class _Worker(TypedDict):
    """The part of the scheduler's description of a worker that is used here."""

    memory_limit: int | None
    nthreads: int


@dataclass(frozen=True, kw_only=True)
class Cluster(Executor):
    client: "Client"

    remembers_history = True

    @property
    def interrupt_in_a_task(self) -> Callable[[], None]:
        return _raise_if_released

    def resources(self) -> Resources:
        """Waits until there is a worker: a batch system may not have started any yet."""
        demand = None
        while not (workers := list(self._workers().values())):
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
            fewest_threads=min(threads),
        )

    def _workers(self) -> dict[str, _Worker]:
        """By their addresses."""
        identity = self.client.sync(self.client.scheduler.identity, n_workers=-1)  # −1 asks for all of them
        workers: dict[str, _Worker] = identity["workers"]
        return workers

    def as_completed(self, calls: Sequence[Callable[[], Value]], name: str) -> Generator[tuple[int, Value], None, None]:
        """Dask would give a worker a task for each of its threads, so tasks with a team are handed out from here."""
        waiting = deque(enumerate(calls))
        running: dict[Future, tuple[int, str | None]] = {}
        ended: SimpleQueue[Future] = SimpleQueue()
        try:
            while waiting or running:
                self.interrupt()
                places = self._free_places(len(waiting), [worker for _, worker in running.values()])
                for worker, count in Counter(places).items():
                    batch = dict(waiting.popleft() for _ in range(count))
                    for number, future in zip(batch, self._hand_out(batch, name, worker), strict=True):
                        future.add_done_callback(ended.put)
                        running[future] = number, worker
                futures = _all_that_have(ended)
                self._wait(futures)  # a worker may have been lost since
                for future, value in zip(futures, self.client.gather(futures, direct=False), strict=True):
                    future.release()
                    number, _ = running.pop(future)
                    yield number, value
        finally:
            for future in running:
                future.release()

    def _hand_out(self, calls: dict[int, Callable[[], Value]], name: str, worker: str | None) -> list["Future"]:
        """In one message, since the scheduler looks through all its tasks for each. Lower numbers run first."""
        group = f"{name}-{uuid.uuid4().hex}"
        futures: list[Future] = self.client.map(
            partial(with_a_team, self.team),
            list(calls.values()),
            key=[(group, number) for number in calls],
            pure=False,
            workers=worker,
            allow_other_workers=worker is not None,
            priority=-min(calls),
        )
        return futures

    def _free_places(self, wanted: int, busy: list[str | None]) -> Sequence[str | None]:
        """Where up to `wanted` tasks can go now. None leaves the place to Dask."""
        if self.team == 1 or not wanted:
            return [None] * wanted
        workers = self._workers()
        if not workers and not busy:
            return [None]  # a task that waits makes an adaptive cluster start a worker
        return [worker for worker in workers if worker not in busy][:wanted]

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
        with self._placement():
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

    def _placement(self) -> AbstractContextManager[None]:
        """Dask takes a worker with one busy thread for idle, so tasks with a team are dealt out by their homes."""
        if self.team == 1:
            return nullcontext()
        return dask.annotate(workers=partial(_worker_for, sorted(self._workers())), allow_other_workers=True)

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
        # The public `wait` needs a current client, and making ours that would redirect every `compute` of the process.
        from distributed.client import _wait

        await _wait(futures)


def _raise_if_released() -> None:
    """In a task on a worker. Dask cannot stop it, but marks it as cancelled once nobody waits for its result."""
    from distributed.worker import get_worker, thread_state

    task = get_worker().state.tasks.get(thread_state.key)
    if task is not None and task.state == "cancelled":
        raise concurrent.futures.CancelledError


def _all_that_have(ended: "SimpleQueue[Future]") -> list["Future"]:
    """Waits a moment for the first. They are fetched together, since a thousand may end at once."""
    futures = []
    with suppress(Empty):
        futures.append(ended.get(timeout=POLL_SECONDS))
        while True:
            futures.append(ended.get_nowait())
    return futures


def _worker_for(workers: list[str], key: tuple[str, int | str]) -> list[str]:
    _, home = key
    if workers and isinstance(home, int) and home != SCALARS:
        return [workers[home % len(workers)]]
    return []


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
