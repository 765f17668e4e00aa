"""Saving a run's state. Blocks go to fresh paths, and one small manifest commits them.

On a cluster the run then goes on from the saved blocks. That lets Dask forget how they were made, and bounds what
it has to do again when a worker is lost.

The folder holds the manifest, checkpoint.json, and blocks/GENERATION/BLOCK. A generation is the blocks that were
written together, by a checkpoint or by a step that streams. A tree is any nest of dataclasses, tuples, lists and
dictionaries with Vectors and Scalars in it.

The manifest is JSON. What that has no form for becomes an object whose keys tell its kind, and those keys are part of
the stored format. Reading it back can make only dtomo's own dataclasses, and runs no code.
"""

import sys
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from posixpath import dirname
from typing import Any, TypeVar

import numpy as np

from dtomo.blocks import Scalar, Space, Vector
from dtomo.blocks.executors import Executor, stored_block
from dtomo.blocks.nodes import Node, Source, lazy, same
from dtomo.errors import DtomoError
from dtomo.store import files
from dtomo.store.records import Json
from dtomo.store.state import StoredBlock

Tree = TypeVar("Tree")
Entry = tuple[str, Sequence[int], str]  # a block in the manifest: its path from the folder, its shape and its dtype

WORK_BETWEEN = 10  # times a checkpoint's cost, which so stays under a tenth of the run

# What the first checkpoint is taken to cost. Each later one is taken to cost what the last did.
GUESSED_SECONDS = 0.05
GUESSED_SECONDS_A_BYTE = 1 / 500e6

RENAMED = {"pull": "data_dual"}  # fields of states, by the names that older checkpoints give them


class Checkpoints:
    """Saves and restores a state. Without a `folder` it passes through this process, which suits a small one."""

    def __init__(self, folder: str | None, executor: Executor) -> None:
        self.folder = folder
        self.executor = executor
        self._cost_seconds: float | None = None
        self._saved_at = time.perf_counter()
        self._committed: set[str] = set()  # the locations of the last checkpoint's blocks
        self._is_inner = False
        self._outer_generations: set[str] = set()
        self._last_spared: dict[str, set[str]] = {}  # for each generation, the blocks that `_tidy` left in it

    def for_inner_solve(self) -> "Checkpoints":
        """Checkpoints that cut Dask's history and clear out what has streamed, but commit nothing.

        They spare all blocks that are there now, which the outer run may still need.
        """
        inner = Checkpoints(self.folder, self.executor)
        inner._is_inner = True
        inner._outer_generations = set(self._generations())
        return inner

    def restore(self) -> Any:
        """The last committed state, or None."""
        if self._is_inner or not self.folder:
            return None
        manifest = files.read_json(self._manifest_location)
        restored = decode(manifest, self._stored_vector) if manifest else None
        self._committed = _stored_locations(restored)
        self._tidy(self._committed)
        if restored is None:
            return None
        return self.executor.evaluate(restored)

    def keep(self, tree: Tree, *, force: bool = False) -> Tree:
        """The state to go on from, saved first if it is time."""
        if self._cost_seconds is None:
            state_bytes = sum(vector.space.nbytes for vector in _vectors_in(tree))
            self._cost_seconds = GUESSED_SECONDS + GUESSED_SECONDS_A_BYTE * state_bytes
        began = time.perf_counter()
        is_due = began - self._saved_at >= WORK_BETWEEN * self._cost_seconds
        if force or is_due:
            tree = self._save(tree) if self.folder else self._pass_through_here(tree)
            self._saved_at = time.perf_counter()
            self._cost_seconds = self._saved_at - began
        elif self.executor.spill:  # each step that streams leaves a generation behind
            self._tidy(self._committed | _stored_locations(tree))
        return tree

    @property
    def _manifest_location(self) -> str:
        return f"{self.folder}/checkpoint.json"

    def _generations(self) -> list[str]:
        if not self.folder:
            return []
        return [f"{self.folder}/blocks/{name}" for name in files.names_in(f"{self.folder}/blocks")]

    def _pass_through_here(self, tree: Tree) -> Tree:
        """`tree` with blocks that have no history: they are fetched, and sent out again as plain data."""
        blocks = _blocks_by_id(tree)
        arrays = dict(zip(blocks, self.executor.fetch(blocks.values()), strict=True))

        def ids_of(vector: Vector) -> list[int]:
            return [id(block) for block in vector.blocks]

        def vector_of(space: Space, ids: list[int]) -> Vector:
            sources = [Source(same, (arrays[key],), home) for key, home in zip(ids, space.homes, strict=True)]
            return Vector(space, sources)

        return decode(encode(tree, ids_of), vector_of)

    def _save(self, tree: Tree) -> Tree:
        generation = f"{self.folder}/blocks/{uuid.uuid4().hex}"
        blocks = _blocks_by_id(tree)
        writes = (self._saving(block, f"{generation}/{number}") for number, block in enumerate(blocks.values()))
        saved: dict[int, StoredBlock] = dict(zip(blocks, self.executor.fetch(writes), strict=True))

        def entries_of(vector: Vector) -> list[Entry]:
            return [self._entry(saved[id(block)]) for block in vector.blocks]

        manifest = encode(tree, entries_of)
        if not self._is_inner:
            self._commit(manifest, saved.values())
        # Only now that the new manifest is in place may the old one's blocks go.
        self._committed = {block.location for block in saved.values()}
        self._tidy(self._committed)
        if self.executor.remembers_history or self.executor.spill:
            return decode(manifest, self._stored_vector)
        return tree

    def _commit(self, manifest: files.Document, blocks: Iterable[StoredBlock]) -> None:
        """Each task has synced its own block. The folders that they share are synced here, once."""
        one_of_each_generation = {dirname(block.location): block for block in blocks}
        for block in one_of_each_generation.values():
            files.flush_names(block.location, within=self.folder)
        files.write_json(self._manifest_location, manifest)

    def _saving(self, block: Node | np.ndarray, location: str) -> Node | StoredBlock:
        """The work that puts `block` safely on disk. One that lies in the folder already is not copied."""
        stored = stored_block(block)
        if stored is None or not stored.location.startswith(f"{self.folder}/"):
            return lazy(_write, block, location, name="checkpoint", small=True)
        if stored.location in self._committed:
            return stored
        assert isinstance(block, Node)
        return Node(StoredBlock.flushed, (stored,), block.home, "checkpoint", small=True)

    def _entry(self, block: StoredBlock) -> Entry:
        return block.location.removeprefix(f"{self.folder}/"), block.shape, block.dtype

    def _stored_vector(self, space: Space, entries: list[Entry]) -> Vector:
        sources = []
        for (path, shape, dtype), home in zip(entries, space.homes, strict=True):
            stored = StoredBlock(f"{self.folder}/{path}", tuple(shape), dtype)
            sources.append(Source(StoredBlock.read, (stored,), home))
        return Vector(space, sources)

    def _tidy(self, live: set[str]) -> None:
        """Delete the blocks that neither the state nor the checkpoint refers to."""
        spared: dict[str, set[str]] = {}
        for location in live:
            generation, _, name = location.rpartition("/")
            spared.setdefault(generation, set()).add(name)
        for generation in self._generations():
            if generation in self._outer_generations:
                continue
            if generation not in spared:
                files.remove(generation)
            elif spared[generation] != self._last_spared.get(generation):  # or else it need not be listed again
                for name in set(files.names_in(generation)) - spared[generation]:
                    files.remove(f"{generation}/{name}")
        self._last_spared = spared


def _write(block: np.ndarray, location: str) -> StoredBlock:
    return StoredBlock.write(location, block).flushed()


def _vectors_in(tree: Any) -> list[Vector]:
    found: list[Vector] = []
    encode(tree, found.append)  # only for its walk through the tree
    return found


def _blocks_by_id(tree: Any) -> dict[int, Node | np.ndarray]:
    """Each block once, though several vectors may share it."""
    return {id(block): block for vector in _vectors_in(tree) for block in vector.blocks}


def _stored_locations(tree: Any) -> set[str]:
    stored = map(stored_block, _blocks_by_id(tree).values())
    return {block.location for block in stored if block}


def encode(value: Any, blocks_of: Callable[[Vector], Json]) -> Json:
    """`blocks_of` gives what stands in the document for the blocks of a vector."""
    if isinstance(value, Vector):
        return {"vector": blocks_of(value), "space": encode(value.space, blocks_of)}
    if isinstance(value, Scalar):
        return {"scalar": encode(value.value, blocks_of)}
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list):
        return [encode(item, blocks_of) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item, blocks_of) for item in value]}
    if isinstance(value, dict):
        return {"dict": {name: encode(item, blocks_of) for name, item in value.items()}}
    if is_dataclass(value):
        kind = type(value)
        items = {field.name: encode(getattr(value, field.name), blocks_of) for field in fields(value)}
        return {"class": f"{kind.__module__}:{kind.__name__}", "fields": items}
    return value


def decode(document: Any, vector_of: Callable[[Space, Any], Vector]) -> Any:
    """`vector_of` makes a vector again, from its space and from what `blocks_of` gave for it."""
    match document:
        case list():
            return [decode(item, vector_of) for item in document]
        case {"vector": blocks, "space": space}:
            return vector_of(decode(space, vector_of), blocks)
        case {"scalar": encoded}:
            value = decode(encoded, vector_of)
            if isinstance(value, float):
                value = np.float64(value)  # as it was: Python's own floats raise where NumPy's give infinity
            return Scalar(value)
        case {"array": values, "shape": shape, "dtype": dtype}:
            return np.array(values, dtype).reshape(shape)
        case {"tuple": items}:
            return tuple(decode(items, vector_of))
        case {"dict": items}:
            return {name: decode(item, vector_of) for name, item in items.items()}
        case {"class": name, "fields": items}:
            kind = _own_dataclass(name)
            return kind(**{RENAMED.get(field, field): decode(item, vector_of) for field, item in items.items()})
    return document


@cache  # it goes through all modules, and is asked for the space of each vector at every checkpoint
def _own_dataclass(name: str) -> type:
    """The class that MODULE:CLASS names. Nothing is imported for it, since that would run code of the file's choice."""
    module, _, class_name = name.partition(":")
    for loaded in list(sys.modules):
        if _package_and_file(loaded) != _package_and_file(module):
            continue
        found = getattr(sys.modules[loaded], class_name, None)
        if isinstance(found, type) and is_dataclass(found) and found.__module__.startswith("dtomo."):
            return found
    raise DtomoError(f"The checkpoint holds a {name}, which this version of dtomo does not know.")


def _package_and_file(module: str) -> list[str]:
    """A module's name without the folders inside its package, so that a checkpoint outlives a move between those."""
    parts = module.split(".")
    return [*parts[:2], parts[-1]]
