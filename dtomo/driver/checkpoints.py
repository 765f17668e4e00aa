"""Saving a run's state. Blocks go to fresh paths, and one small manifest commits them.

On a cluster the run then goes on from the saved blocks. That lets Dask forget how they were made, and bounds what
it has to do again when a worker is lost.
"""

import time
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor, stored_block
from dtomo.blocks.nodes import Node, Source, lazy, same
from dtomo.driver.encoding import decode, encode
from dtomo.store import files
from dtomo.store.state import StoredBlock

Tree = TypeVar("Tree")

WORK_BETWEEN = 10  # times a checkpoint's cost, which so stays under a tenth of the run
GUESSED_COST = 0.05, 1 / 500e6  # seconds for the first checkpoint, and for each of its bytes


class Checkpoints:
    """Without a `folder` the state passes through this process instead, which suits only a small one."""

    def __init__(self, folder: str | None, executor: Executor) -> None:
        self.folder, self.executor = folder, executor
        self._cost: float | None = None
        self._last = time.perf_counter()
        self._committed: set[str] = set()
        self._untouchable: set[str] | None = None
        self._spared: dict[str, set[str]] = {}

    def for_inner_solve(self) -> "Checkpoints":
        """Checkpoints that cut Dask's history and clear out what has streamed, but commit nothing.

        They spare all blocks that are there now, which the outer run may still need.
        """
        inner = Checkpoints(self.folder, self.executor)
        inner._untouchable = set(files.names_in(f"{self.folder}/blocks")) if self.folder else set()
        return inner

    def restore(self) -> Any:
        """The last committed state, or None."""
        if self._untouchable is not None:
            return None
        document = self.folder and files.read_json(f"{self.folder}/checkpoint.json")
        restored = decode(document, self._vector) if document else None
        self._committed = _locations(restored)
        self._tidy(self._committed)
        return restored and self.executor.evaluate(restored)

    def keep(self, tree: Tree, *, force: bool = False) -> Tree:
        """The state to go on from, saved first if it is time."""
        if self._cost is None:
            self._cost = GUESSED_COST[0] + GUESSED_COST[1] * sum(v.space.nbytes for v in _vectors(tree))
        began = time.perf_counter()
        if force or began - self._last >= WORK_BETWEEN * self._cost:
            tree = self._save(tree)
            self._last = time.perf_counter()
            self._cost = self._last - began
        elif self.executor.spill:
            self._tidy(self._committed | _locations(tree))
        return tree

    def _save(self, tree: Tree) -> Tree:
        fresh = self.folder and f"{self.folder}/blocks/{uuid.uuid4().hex}"
        blocks = {id(block): block for vector in _vectors(tree) for block in vector.blocks}
        jobs = (self._saving(block, fresh and f"{fresh}/{number}") for number, block in enumerate(blocks.values()))
        saved = dict(zip(blocks, self.executor.fetch(jobs), strict=True))
        if not self.folder:
            return _rebuilt(tree, lambda block, home: Source(same, (saved[id(block)],), home))
        document = encode(tree, lambda vector: [self._entry(saved[id(block)]) for block in vector.blocks])
        if self._untouchable is None:
            files.write_json(f"{self.folder}/checkpoint.json", document)
        self._committed = {block.location for block in saved.values()}
        self._tidy(self._committed)
        return decode(document, self._vector) if self.executor.remembers_history or self.executor.spill else tree

    def _saving(self, block: Any, location: str | None) -> Any:
        if location is None:
            return block
        stored = stored_block(block)
        if stored and stored.location.startswith(f"{self.folder}/"):
            is_new = stored.location not in self._committed
            return Node(StoredBlock.flushed, (stored,), block.home, "checkpoint", small=True) if is_new else stored
        return lazy(_write, block, location, name="checkpoint", small=True)

    def _entry(self, block: StoredBlock) -> list[Any]:
        return [block.location.removeprefix(f"{self.folder}/"), block.shape, block.dtype]

    def _vector(self, space: Any, entries: list[Any]) -> Vector:
        blocks = (StoredBlock(f"{self.folder}/{name}", tuple(shape), dtype) for name, shape, dtype in entries)
        return Vector(
            space, [Source(StoredBlock.read, (b,), home) for b, home in zip(blocks, space.homes, strict=True)]
        )

    def _tidy(self, live: set[str]) -> None:
        """Delete the blocks that neither the state nor the checkpoint refers to."""
        wanted: dict[str, set[str]] = {}
        for location in live:
            generation, _, name = location.rpartition("/")
            wanted.setdefault(generation, set()).add(name)
        for name in files.names_in(f"{self.folder}/blocks") if self.folder else ():
            generation = f"{self.folder}/blocks/{name}"
            if name in (self._untouchable or ()):
                continue
            if generation not in wanted:
                files.remove(generation)
            elif wanted[generation] != self._spared.get(generation):
                for block in set(files.names_in(generation)) - wanted[generation]:
                    files.remove(f"{generation}/{block}")
        self._spared = wanted


def _write(block: np.ndarray, location: str) -> StoredBlock:
    return StoredBlock.write(location, block).flushed()


def _vectors(tree: Any) -> list[Vector]:
    found: list[Vector] = []
    encode(tree, found.append)
    return found


def _locations(tree: Any) -> set[str]:
    blocks = (stored_block(block) for vector in _vectors(tree) for block in vector.blocks)
    return {block.location for block in blocks if block}


def _rebuilt(tree: Tree, change: Callable[[Any, int], Any]) -> Tree:
    def vector(space: Any, blocks: Any) -> Vector:
        return Vector(space, [change(block, home) for block, home in zip(blocks, space.homes, strict=True)])

    return decode(encode(tree, lambda old: old.blocks), vector)
