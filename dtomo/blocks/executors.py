"""Where described work is done: at once as plain NumPy, or as fused tasks on threads or on a cluster."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
import dask.system
import dask.threaded
import numpy as np
import psutil

from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import Node, Source, lazy, needed_for, same
from dtomo.blocks.program import Program
from dtomo.blocks.scalar import Scalar
from dtomo.blocks.traversal import map_nodes, nodes_in
from dtomo.blocks.vector import Vector
from dtomo.store import files
from dtomo.store.state import StoredBlock

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Resources:
    """What a plan may count on. `memory_per_thread` is that of the tightest worker."""

    workers: int
    threads: int
    memory: int
    memory_per_thread: int


def stored_block(node: Any) -> StoredBlock | None:
    return node.arguments[0] if type(node) is Source and node.function is StoredBlock.read else None


def _carry_on() -> None:
    """The default for `interrupt`."""


@dataclass(frozen=True, kw_only=True)
class Executor(ABC):
    """With a `spill` folder, vectors stream through storage and no block stays in memory between tasks.

    `interrupt` is called now and then while waiting, and may raise.
    """

    spill: str | None = None
    group: int = 1  # see `Fusion`
    interrupt: Callable[[], None] = _carry_on

    remembers_history = False  # whether a result's whole lineage is kept until a checkpoint cuts it

    @abstractmethod
    def resources(self) -> Resources: ...

    @abstractmethod
    def _start(self, fusion: Fusion, gather: bool) -> Callable[[], tuple[dict[Node, Any], Any]]:
        """Submit the tasks. The function returned waits, and gives what became of the kept and the fetched."""

    def start(self, tree: Tree) -> Callable[[], Tree]:
        """Begin to evaluate `tree`. A caller that drops its inputs before it waits lets their memory go early."""
        kept, fetched = nodes_in(tree)
        if self.spill:
            kept = [node for node in kept if not stored_block(node)]
        if not kept and not fetched:
            return lambda: tree
        stand_ins = {node: Source(same, (None,), node.home) for node in (*kept, *fetched)}
        skeleton = map_nodes(tree, lambda node, _: stand_ins.get(node, node))
        folder = self.spill and f"{self.spill}/{uuid.uuid4().hex}"
        fusion = Fusion(kept, fetched, folder, self.group)
        fusion.places = {stand_ins[node]: place for node, place in fusion.places.items()}
        finish, scalars = self._start(fusion, gather=bool(folder)), [stand_ins[node] for node in fetched]

        def wait() -> Tree:
            blocks, report = finish()
            known = {node: _as_node(value, node.home) for node, value in blocks.items()}
            known.update(zip(scalars, report, strict=True))
            if folder:
                _discard_temporaries(folder, blocks.values())
            return map_nodes(skeleton, lambda node, _: known.get(node, node))

        return wait

    def evaluate(self, tree: Tree) -> Tree:
        """`tree` with its vectors computed where they live, and its scalars brought here."""
        return self.start(tree)()

    def fetch(self, values: Iterable[Any]) -> list[Any]:
        """Bring the values of nodes here."""
        return [scalar.value for scalar in self.evaluate([Scalar(_small(value)) for value in values])]

    def map(self, function: Callable[..., Any], items: Iterable[Any], *constants: Any, name: str) -> list[Any]:
        """`function(item, *constants)` for each item, each in a task. The results must be small."""
        return self.fetch(Node(function, (item, *constants), home, name) for home, item in enumerate(items))

    def call(self, function: Callable[..., Any], first: Any, *arguments: Any, name: str) -> Any:
        return self.map(function, [first], *arguments, name=name)[0]

    def adopt(self, vector: Vector) -> Vector:
        """Hand over a vector that `Vector.load` made of a NumPy array, for a single product."""
        return vector

    def to_numpy(self, vector: Vector) -> np.ndarray:
        space = vector.space
        parts = self.fetch(lazy(space.from_block, block) for block in vector.blocks)
        if len(parts) == 1:
            return np.require(parts[0], requirements=["C", "W"])
        array = np.empty(space.array_shape, space.dtype)
        for region, part in zip(space.regions, parts, strict=True):
            array[region] = part
        return array


def machine_memory() -> int:
    """All memory, or a container's or batch job's share of it."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def _thread_count() -> int:
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def _small(value: Any) -> Any:
    return lazy(same, value, small=True)


def _as_node(value: Any, home: int) -> Node:
    if isinstance(value, Node):
        return value
    return Source(StoredBlock.read if isinstance(value, StoredBlock) else same, (value,), home)


def _discard_temporaries(folder: str, results: Iterable[Any]) -> None:
    kept = {block.location for block in results if isinstance(block, StoredBlock)}
    for name in files.names_in(folder):
        if f"{folder}/{name}" not in kept:
            files.remove(f"{folder}/{name}")


@dataclass(frozen=True, kw_only=True)
class Threads(Executor):
    """Dask's threads in this process. Its `num_workers` setting gives their number."""

    def resources(self) -> Resources:
        memory = min(machine_memory(), psutil.virtual_memory().available)
        return Resources(1, _thread_count(), memory, memory // _thread_count())

    def _start(self, fusion: Fusion, gather: bool) -> Callable[[], tuple[dict[Node, Any], Any]]:
        def wait() -> tuple[dict[Node, Any], Any]:
            keys = [fusion.report, *{key for key, _, _ in fusion.places.values()}]
            between_tasks = (None, None, lambda *_: self.interrupt(), None, None)
            results = dask.threaded.get(fusion.tasks, keys, num_workers=_thread_count(), callbacks=[between_tasks])
            bundles = dict(zip(keys, results, strict=True))
            return {node: bundles[key][index] for node, (key, index, _) in fusion.places.items()}, results[0]

        return wait


@dataclass(frozen=True, kw_only=True)
class Immediate(Threads):
    """No tasks at all. Evaluated blocks are plain arrays, so later arithmetic on them happens as it is written."""

    def start(self, tree: Tree) -> Callable[[], Tree]:
        kept, fetched = nodes_in(tree)
        if outputs := list(dict.fromkeys((*kept, *fetched))):
            nodes = [node for node in needed_for(outputs) if type(node) is Node]
            known = dict(zip(outputs, Program(nodes, outputs, {})(), strict=True))
            tree = map_nodes(tree, lambda node, _: known[node])
        return lambda: tree
