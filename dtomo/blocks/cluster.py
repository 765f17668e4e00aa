"""The executor for a Dask cluster. Vectors stay on the workers, as the results of the tasks that made them."""

import asyncio
import concurrent.futures
import sys
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from math import ceil, inf
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Self, TypedDict, cast

import dask

from dtomo.blocks.cgroups import machine_memory
from dtomo.blocks.executors import POLL_SECONDS, Computed, Executor, Threads
from dtomo.blocks.fusion import Address, Fusion, TaskKey
from dtomo.blocks.nodes import SCALARS, Held, Source, Value, lazy
from dtomo.blocks.program import Bundle
from dtomo.blocks.turns import CALLS_A_CORE, Cores, with_a_team
from dtomo.blocks.vector import Vector
from dtomo.blocks.workers import Resources, Worker, are_alike, deal

if TYPE_CHECKING:
    from distributed import Client, Future

GRACE_SECONDS = 2.0  # a task cannot be stopped, and one left running may litter a folder that was just cleared
ROSTER_SECONDS = 0.5  # for which the list of workers is taken to hold


class _Metrics(TypedDict, total=False):
    memory: int
    task_counts: dict[str, int]


class _Description(TypedDict):
    """The part of the scheduler's description of a worker that is used here."""

    memory_limit: int | None
    nthreads: int
    nanny: str | None
    status: str
    metrics: _Metrics


@dataclass
class _Roster:
    """What the copies of an executor know of the workers, and how they last dealt to them."""

    workers: list[Worker] = field(default_factory=list)
    joining: set[str] = field(default_factory=set)  # those of them that take no tasks yet
    asked_at: float = -inf
    terms: tuple[object, ...] = ()  # all that the deal depends on
    dealt: list[str] = field(default_factory=list)
    # Each begins its deal at another worker, or else all small solves would share the first.
    turn: int = field(default_factory=count().__next__)


@dataclass(frozen=True, kw_only=True)
class Cluster(Executor):
    """`marks` annotate every task. `speeds` gives those of the workers that are known to be slow, by address."""

    client: "Client"
    marks: Mapping[str, str] = field(default_factory=dict)
    may_grow: bool = False
    speeds: Callable[[], Mapping[str, float]] = dict
    _roster: _Roster = field(default_factory=_Roster)

    remembers_history = True

    @property
    def interrupt_in_a_task(self) -> Callable[[], None]:
        return _raise_if_released

    def for_another_solve(self, interrupt: Callable[[], None]) -> Self:
        return replace(self, interrupt=interrupt, _roster=_Roster())

    def resources(self) -> Resources:
        """Waits until there is a worker: a batch system may not have started any yet."""
        request = None
        while not (workers := self._workers(fresh=True)):
            self.interrupt()
            if request is None:
                request = self.client.submit(int, pure=False)  # a task that waits makes an adaptive cluster start one
            time.sleep(POLL_SECONDS)
        return Resources.of(self.demand.crew(workers), may_grow=self.may_grow)

    def _workers(self, *, fresh: bool = False) -> list[Worker]:
        roster = self._roster
        if fresh or time.monotonic() - roster.asked_at > ROSTER_SECONDS:
            identity = self.client.sync(self.client.scheduler.identity, n_workers=-1)  # −1 asks for all of them
            described: dict[str, _Description] = identity["workers"]
            # A worker without a limit is taken to share a machine like this one with all the others.
            share = machine_memory() // max(1, len(described))
            speeds = self.speeds()
            roster.workers = [
                Worker(address, one["nthreads"], one["memory_limit"] or share, _resting(one), speeds.get(address, 1.0))
                for address, one in sorted(described.items())
            ]
            roster.joining = {address for address, one in described.items() if one["status"] == "init"}
            roster.asked_at = time.monotonic()
        return roster.workers

    def _crew(self) -> list[Worker]:
        """Those that are to get tasks. Dask would hand a task for one that is still joining to any other."""
        crew = self.demand.crew(self._workers())
        return [worker for worker in crew if worker.address not in self._roster.joining] or crew

    def as_completed(self, calls: Sequence[Callable[[], Value]], name: str) -> Generator[tuple[int, Value], None, None]:
        """Dask would give a task to any free thread, whatever it needs. So they are handed out from here."""
        waiting = deque(enumerate(calls))
        running: dict[Future, tuple[int, str | None]] = {}
        ended: SimpleQueue[Future] = SimpleQueue()
        group = f"{name}-{uuid.uuid4().hex}"
        results: list[tuple[int, Value]] = []
        try:
            while waiting or running:
                self.interrupt()
                places = self._free_places(len(waiting), Counter(worker for _, worker in running.values()))
                for worker, free in Counter(places).items():
                    batch = dict(waiting.popleft() for _ in range(free))
                    for number, future in zip(batch, self._hand_out(batch, group, worker), strict=True):
                        future.add_done_callback(ended.put)
                        running[future] = number, worker
                yield from results  # only now, so that no worker waits for what the caller does with them
                futures = _all_that_have(ended)
                values = cast(list[Value], self._gather(futures))
                results = [(running.pop(future)[0], value) for future, value in zip(futures, values, strict=True)]
                for future in futures:
                    future.release()
            yield from results
        finally:
            for future in running:
                future.release()

    def _hand_out(self, calls: dict[int, Callable[[], Value]], group: str, worker: str | None) -> list["Future"]:
        """In one message, since the scheduler looks through all its tasks for each. Lower numbers run first."""
        with self._annotated():
            futures: list[Future] = self.client.map(
                _in_its_turn if self.takes_turns else partial(with_a_team, self.team),
                list(calls.values()),
                key=[(group, number) for number in calls],
                pure=False,
                workers=worker,
                allow_other_workers=worker is not None,
                priority=-min(calls),
            )
        return futures

    def _free_places(self, wanted: int, busy: Counter[str | None]) -> Sequence[str | None]:
        """Where up to `wanted` tasks can go now. None leaves the place to Dask."""
        crew = self._crew()
        if not crew:
            return [None] * min(wanted, 1 - bool(busy))  # a task that waits makes an adaptive cluster start a worker
        rounds = ceil(wanted / sum(worker.places(self.team) * worker.speed for worker in crew))
        fastest = max(worker.speed for worker in crew)
        free = []
        for worker in crew:
            if (rounds + 1) * worker.speed < fastest:  # the others would be through with all before it has done one
                continue
            places = worker.places(self.team)
            if self.takes_turns and (rounds > 2 or len(crew) == 1):  # the last go to whoever is free first
                places *= CALLS_A_CORE + 1  # one more waits there, in case the caller is busy when a call ends
            elif self.team == 1 and rounds > 2:
                places += 1  # to begin as soon as another ends
            free += [(place / worker.threads, worker.address) for place in range(busy[worker.address], places)]
        return [address for _, address in sorted(free)[:wanted]]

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
        with self._annotated(self._placement(fusion)):
            submitted = self.client.get(fusion.tasks, keys, sync=False)
        futures = dict(zip(keys, submitted, strict=True)) | fusion.passed_on

        def wait() -> Computed:
            all_futures = list(futures.values())
            if gather:
                bundles = dict(zip(futures, self._gather(all_futures), strict=True))
                values = {node: _value_at(address, bundles) for node, address in addresses.items()}
                return Computed(values, bundles[report_key])
            self._wait(all_futures)
            held = {}
            for node, address in addresses.items():
                held[node] = Held(futures[address.task], address.position, address.bundle_size, node.home)
            (fetched,) = self._gather([futures[report_key]])
            return Computed(held, fetched)

        return wait

    def _annotated(self, dealt: Sequence[str] = ()) -> AbstractContextManager[None]:
        annotations: dict[str, object] = dict(self.marks)
        if dealt:
            annotations |= {"workers": partial(_worker_for, dealt), "allow_other_workers": True}
        return dask.annotate(**annotations) if annotations else nullcontext()

    def _placement(self, fusion: Fusion) -> Sequence[str]:
        """The worker for each home, or nothing where Dask places tasks well by itself.

        Dask counts neither memory nor speed, and takes a worker with one busy thread for idle.
        """
        workers = self._workers()
        # A single product has no plan to deal by, and no scheduler plugin to free its tasks if their workers die.
        is_for_unlike_workers = bool(self.marks) and not are_alike(workers)
        if len(workers) < 2 or not (self.team > 1 or self.demand.stays or is_for_unlike_workers):
            return ()
        roster = self._roster
        crew = self._crew()
        terms = crew, self.demand, self.team, self.group
        if terms != roster.terms or len(roster.dealt) < fusion.homes:
            first = roster.turn % len(crew)
            homes = max(1, fusion.homes, len(roster.dealt))
            roster.dealt = deal(homes, crew[first:] + crew[:first], self.demand, self.team, self.group, roster.dealt)
            roster.terms = terms
        return roster.dealt

    def outcome_of(self, request: Coroutine[None, None, Value], watched: Sequence["Future"] = ()) -> Value:
        """Wait for a request of the client. A worker that hangs would never answer, so the wait can be interrupted.

        Dask itself gets no timeout: the traceback of each that ran out would hold the futures, and with them the
        workers' memory, until Python next collects cycles.
        """
        began = time.monotonic()
        waiting = asyncio.run_coroutine_threadsafe(request, self.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([waiting], POLL_SECONDS).done:
                if time.monotonic() - began > GRACE_SECONDS:
                    self.interrupt()
                _raise_any_failure(watched)
        finally:
            waiting.cancel()
        _raise_any_failure(watched)
        return waiting.result()

    def _wait(self, futures: list["Future"]) -> None:
        while not all(future.status == "finished" for future in futures):
            self.outcome_of(self._all_ended(futures), futures)

    def _gather(self, futures: list["Future"]) -> list[Bundle]:
        if not futures:
            return []
        self._wait(futures)
        return self.outcome_of(self.client.gather(futures, direct=False, asynchronous=True), futures)

    async def _all_ended(self, futures: list["Future"]) -> None:
        # The public `wait` needs a current client, and making ours that would redirect every `compute` of the process.
        from distributed.client import _wait

        await _wait(futures)


_cores_of: dict[str, Cores] = {}  # the workers in this process, by their addresses


def _in_its_turn(call: Callable[[], Value]) -> Value:
    """In a task on a worker. It leaves Dask's pool of threads, so that the next task can begin."""
    from distributed import get_worker, secede

    worker = get_worker()
    secede()
    return _cores_of.setdefault(worker.address, Cores(worker.state.nthreads)).run(call, _raise_if_released)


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


def _value_at(address: Address, bundles: Mapping[TaskKey, Bundle]) -> object:
    bundle = bundles[address.task]
    return bundle if address.position is None else bundle[address.position]


def _resting(worker: _Description) -> int:
    """The memory of a worker that has nothing to do or to keep. Without a nanny it may share its process."""
    metrics = worker["metrics"]
    if not worker["nanny"] or any(metrics.get("task_counts", {}).values()):
        return 0
    return metrics.get("memory", 0)


def _worker_for(dealt: Sequence[str], key: tuple[str, int | str]) -> list[str]:
    _, home = key
    if isinstance(home, str):  # it picks from a result, and follows that
        return []
    if home == SCALARS:
        return list(set(dealt))
    return [dealt[home]]


def _raise_any_failure(futures: Sequence["Future"]) -> None:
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
