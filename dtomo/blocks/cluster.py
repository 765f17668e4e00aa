"""The executor for a Dask cluster. Vectors stay on the workers, as the results of the tasks that made them."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dtomo.blocks.executors import Executor, Resources, Threads, machine_memory
from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import Held, Node, lazy
from dtomo.blocks.vector import Vector

POLL_SECONDS = 0.25
GRACE_SECONDS = 2.0  # a task cannot be stopped, and one left running may write into a folder that was just cleared


@dataclass(frozen=True, kw_only=True)
class Cluster(Executor):
    client: Any

    remembers_history = True

    def resources(self) -> Resources:
        """Waits until there is a worker: a batch system may not have started any yet."""
        demand = None
        while not (workers := self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"].values()):
            self.interrupt()
            demand = demand or self.client.submit(int, pure=False)  # which makes an adaptive cluster start one
            time.sleep(POLL_SECONDS)
        limits = [(w["memory_limit"] or machine_memory() // len(workers), w["nthreads"]) for w in workers]
        memory, threads = map(sum, zip(*limits, strict=True))
        return Resources(len(limits), threads, memory, min(limit // count for limit, count in limits))

    def adopt(self, vector: Vector) -> Vector:
        """The blocks go straight to the workers. A run never does this, since scattered data dies with its worker."""
        futures = self.client.scatter([source.arguments[-1] for source in vector.blocks], hash=False)
        held = (Held(future, None, 1, home) for home, future in enumerate(futures))
        return Vector(vector.space, [lazy(vector.space.to_block, block) for block in held])

    def _start(self, fusion: Fusion, gather: bool) -> Callable[[], tuple[dict[Node, Any], Any]]:
        self.interrupt()
        keys = [fusion.report, *({key for key, _, _ in fusion.places.values()} & fusion.tasks.keys())]
        submitted = self.client.get(fusion.tasks, keys, sync=False)
        futures = dict(zip(keys, submitted, strict=True)) | fusion.passed_on
        places, report = fusion.places, futures[fusion.report]

        def wait() -> tuple[dict[Node, Any], Any]:
            if gather:
                bundles = dict(zip(futures, self._gather(list(futures.values())), strict=True))
                return {node: bundles[key][index] for node, (key, index, _) in places.items()}, bundles[report.key]
            self._wait(list(futures.values()))
            held = {node: Held(futures[key], index, size, node.home) for node, (key, index, size) in places.items()}
            return held, self._gather([report])[0]

        return wait

    def _gather(self, futures: list[Any]) -> list[Any]:
        self._wait(futures)
        return self.client.gather(futures, direct=False)

    def _wait(self, futures: list[Any]) -> None:
        from distributed import wait

        began = time.monotonic()
        while not all(future.status == "finished" for future in futures):
            if time.monotonic() - began > GRACE_SECONDS:
                self.interrupt()
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()
            try:
                with self.client.as_current():
                    wait(futures, timeout=POLL_SECONDS)
            except TimeoutError:
                continue


def current_client() -> Any:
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
