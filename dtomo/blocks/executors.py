"""Where described work is done: at once as plain NumPy, or as fused tasks on threads or on a cluster."""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor
from concurrent.futures import wait as wait_for
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple, Self, TypeVar, TypeVarTuple

import dask
import dask.system
import dask.threaded
import numpy as np
import psutil

from dtomo import recycling
from dtomo.blocks import progress
from dtomo.blocks.cgroups import machine_memory
from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import Block, Node, Source, Value, lazy, needed_for, same
from dtomo.blocks.program import Bundle, Program
from dtomo.blocks.scalar import Scalar
from dtomo.blocks.traversal import Tree, map_nodes, nodes_in
from dtomo.blocks.turns import CALLS_A_CORE, Cores, with_a_team
from dtomo.blocks.vector import Vector
from dtomo.blocks.workers import Demand, Resources
from dtomo.store import files
from dtomo.store.state import StoredBlock

Item = TypeVar("Item")
Constants = TypeVarTuple("Constants")

POLL_SECONDS = 0.25


class Computed(NamedTuple):
    """What became of the nodes of a `Fusion`."""

    kept: dict[Node, Any]  # for each node its value, the file that holds it, or the worker's hold on it
    fetched: Bundle


def stored_block(node: Block) -> StoredBlock | None:
    """The file that a block is read from, if that is all there is to it."""
    if type(node) is Source and node.function is StoredBlock.read:
        return node.arguments[0]
    return None


def _carry_on() -> None:
    """The default for `interrupt`."""


@dataclass(frozen=True, kw_only=True)
class Executor(ABC):
    """With a `spill` folder, vectors stream through storage and no block stays in memory between tasks.

    `interrupt` is called now and then while waiting, and may raise.
    """

    spill: str | None = None
    group: int = 1  # see `Fusion`
    team: int = 1  # threads for each task: one, or all of a worker's
    takes_turns: bool = False  # whether `as_completed` has more calls under way than there are cores: see `turns.py`
    demand: Demand = field(default_factory=Demand)  # by which a cluster deals out the tasks
    interrupt: Callable[[], None] = _carry_on

    remembers_history = False  # whether a result's whole lineage is kept until a checkpoint cuts it

    @abstractmethod
    def resources(self) -> Resources: ...

    @abstractmethod
    def _submit(self, fusion: Fusion, gather: bool) -> Callable[[], Computed]:
        """Submit the tasks. The function returned waits for them. With `gather`, the kept results come here too."""

    @abstractmethod
    def as_completed(self, calls: Sequence[Callable[[], Value]], name: str) -> Generator[tuple[int, Value], None, None]:
        """Make long `calls` that are independent, in their order. Yields the number and the result of each that ends.

        Closing the generator gives up those that have not begun.
        """

    @property
    def interrupt_in_a_task(self) -> Callable[[], None]:
        """What a long task calls now and then. It raises if the work has been given up."""
        return self.interrupt

    def for_another_solve(self, interrupt: Callable[[], None]) -> Self:
        """One for a solve that runs beside others."""
        return replace(self, interrupt=interrupt)

    def start(self, tree: Tree) -> Callable[[], Tree]:
        """Begin to evaluate `tree`. A caller that drops its inputs before it waits lets their memory go early."""
        kept, fetched = nodes_in(tree)
        if self.spill:
            kept = [node for node in kept if not stored_block(node)]
        if not kept and not fetched:
            return lambda: tree

        # A node holds on to its inputs. So `wait` knows only empty stand-ins, in a skeleton of the tree.
        stand_ins: dict[Node, Node] = {node: Source(same, (None,), node.home) for node in (*kept, *fetched)}
        skeleton = map_nodes(tree, lambda node, _: stand_ins.get(node, node))
        fetched_stand_ins = [stand_ins[node] for node in fetched]

        folder = f"{self.spill}/{uuid.uuid4().hex}" if self.spill else None
        fusion = Fusion(kept, fetched, folder, self.group, self.team)
        fusion.addresses = {stand_ins[node]: address for node, address in fusion.addresses.items()}
        finish = self._submit(fusion, gather=bool(folder))  # spilled blocks are only names

        def wait() -> Tree:
            computed = finish()
            known = {node: _as_node(value, node.home) for node, value in computed.kept.items()}
            known.update(zip(fetched_stand_ins, computed.fetched, strict=True))
            if folder:
                _discard_temporaries(folder, computed)
            return map_nodes(skeleton, lambda node, _: known.get(node, node))

        return wait

    def evaluate(self, tree: Tree) -> Tree:
        """`tree` with its vectors computed where they live, and its scalars brought here."""
        return self.start(tree)()

    def fetch(self, values: Iterable[Any]) -> list[Any]:
        """Bring the values of nodes here. What is not a node comes back as it is."""
        scalars = [Scalar(lazy(same, value, small=True)) for value in values]
        return [scalar.value for scalar in self.evaluate(scalars)]

    def map(
        self, function: Callable[[Item, *Constants], Value], items: Iterable[Item], *constants: *Constants, name: str
    ) -> list[Value]:
        """`function(item, *constants)` for each item, each in a task. The results must be small."""
        return self.fetch(Node(function, (item, *constants), home, name) for home, item in enumerate(items))

    def call(
        self, function: Callable[[Item, *Constants], Value], first: Item, *arguments: *Constants, name: str
    ) -> Value:
        """`function(first, *arguments)` in a task. The result must be small."""
        return self.map(function, [first], *arguments, name=name)[0]

    def adopt(self, vector: Vector) -> Vector:
        """Hand over a vector that `Vector.load` made of a NumPy array, for a single product."""
        return vector

    def to_numpy(self, vector: Vector) -> np.ndarray:
        """The whole vector as one array in this process."""
        space = vector.space
        parts = self.fetch(lazy(space.from_block, block) for block in vector.blocks)
        if len(parts) == 1:
            return np.require(parts[0], requirements=["C", "W"])  # copied only if it is strided or read-only
        array = recycling.empty(space.array_shape, space.dtype)
        for region, part in zip(space.regions, parts, strict=True):
            array[region] = part
        return array


def _as_node(value: Block | StoredBlock, home: int) -> Node:
    """A kept result as a node, so that arithmetic on it describes work again."""
    if isinstance(value, Node):
        return value
    if isinstance(value, StoredBlock):
        return Source(StoredBlock.read, (value,), home)
    return Source(same, (value,), home)


def _discard_temporaries(folder: str, computed: Computed) -> None:
    """Delete the files that only passed from one task to another."""
    kept = {block.location for block in computed.kept.values() if isinstance(block, StoredBlock)}
    for name in files.names_in(folder):
        location = f"{folder}/{name}"
        if location not in kept:
            files.remove(location)


def computed_here(vector: Vector) -> Vector:
    """`vector`, in this thread. Each input is made only when it is needed, so that few are there at once."""
    nodes = [block for block in vector.blocks if isinstance(block, Node)]
    values = dict(zip(nodes, Program([], nodes, imports={})(), strict=True))
    return Vector(vector.space, [values[block] if isinstance(block, Node) else block for block in vector.blocks])


def _thread_count() -> int:
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


@dataclass(frozen=True, kw_only=True)
class Threads(Executor):
    """Dask's threads in this process. Unless `count` does, its `num_workers` setting gives their number."""

    count: int | None = None

    @property
    def _tasks_at_once(self) -> int:
        return max(1, (self.count or _thread_count()) // self.team)

    def as_completed(self, calls: Sequence[Callable[[], Value]], name: str) -> Generator[tuple[int, Value], None, None]:
        cores = Cores(self._tasks_at_once)
        has_ended = threading.Event()

        def raise_if_ended() -> None:
            if has_ended.is_set():
                raise CancelledError

        def run(call: Callable[[], Value]) -> Value:
            return cores.run(call, raise_if_ended) if self.takes_turns else with_a_team(self.team, call)

        pool = ThreadPoolExecutor(self._tasks_at_once * (CALLS_A_CORE if self.takes_turns else 1), name)
        pending = {pool.submit(run, call): number for number, call in enumerate(calls)}
        try:
            while pending:
                self.interrupt()
                ended, _ = wait_for(pending, POLL_SECONDS, FIRST_COMPLETED)
                # Failures come last, so that the caller can keep what has succeeded.
                for future in sorted(ended, key=lambda future: future.exception() is not None):
                    yield pending.pop(future), future.result()
        finally:
            has_ended.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def resources(self) -> Resources:
        memory = min(machine_memory(), psutil.virtual_memory().available)
        threads = self.count or _thread_count()
        return Resources(workers=1, threads=threads, memory=memory, memory_per_thread=memory // threads)

    def _submit(self, fusion: Fusion, gather: bool) -> Callable[[], Computed]:
        def wait() -> Computed:
            keeping = {address.task for address in fusion.addresses.values()}
            keys = [fusion.report_key, *keeping]
            started = count()

            def before_a_task(*_: object) -> None:
                self.interrupt()
                progress.reach(next(started) / len(fusion.tasks))

            # Dask's five hooks are start, start_state, pretask, posttask and finish.
            before_each_task = (None, None, before_a_task, None, None)
            results = dask.threaded.get(
                fusion.tasks, keys, num_workers=self._tasks_at_once, callbacks=[before_each_task]
            )
            bundles = dict(zip(keys, results, strict=True))
            kept = {node: bundles[address.task][address.position] for node, address in fusion.addresses.items()}
            return Computed(kept, bundles[fusion.report_key])

        return wait


@dataclass(frozen=True, kw_only=True)
class Immediate(Threads):
    """No tasks at all. Evaluated blocks are plain arrays, so later arithmetic on them happens as it is written."""

    def start(self, tree: Tree) -> Callable[[], Tree]:
        kept, fetched = nodes_in(tree)
        if kept or fetched:
            outputs = list(dict.fromkeys(kept + fetched))
            nodes = [node for node in needed_for(outputs) if type(node) is Node]
            program = Program(nodes, outputs, imports={})
            known = dict(zip(outputs, program(), strict=True))
            tree = map_nodes(tree, lambda node, _: known[node])
        return lambda: tree
