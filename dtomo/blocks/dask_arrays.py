"""Between Dask arrays and vectors, lazily."""

from itertools import pairwise, product
from operator import getitem
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import DTypeLike

from dtomo.array_types import ArraySource, Region
from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import Held, Node, lazy
from dtomo.blocks.space import Space
from dtomo.blocks.vector import Vector


class PiecewiseArray(ArraySource, Protocol):
    """A stored array that is best read in boxes of the shape `piece`."""

    @property
    def piece(self) -> tuple[int, ...]: ...


def _chunks(space: Space) -> tuple[tuple[int, ...], ...]:
    """The cut as Dask writes it: for each axis, the lengths of its pieces."""
    chunks = []
    for edges in space.edges:
        chunks.append(tuple(stop - start for start, stop in pairwise(edges)))
    if space.systems is not None:
        chunks.append((space.systems,))
    return tuple(chunks)


def _chunk_indices(space: Space) -> list[tuple[int, ...]]:
    """Each block's index in a Dask array's grid of chunks."""
    indices = product(*(range(len(lengths)) for lengths in _chunks(space)))
    return sorted(indices, key=lambda index: index[space.lane_axis or 0])  # the order of `Space.regions`


def vector_of(array: da.Array, space: Space) -> tuple[Vector, da.Array]:
    """A vector, and the Dask array whose chunks it refers to."""
    array = array.rechunk(_chunks(space))
    blocks = []
    for home, index in enumerate(_chunk_indices(space)):
        chunk = Held(TaskRef((array.name, *index)), index=None, size=1, home=home)
        blocks.append(lazy(space.to_block, chunk))
    return Vector(space, blocks), array


def array_of(vector: Vector, *sources: da.Array) -> da.Array:
    """A Dask array for a vector that was computed from the chunks of `sources`, if any."""
    space = vector.space
    nodes = []
    for block in vector.blocks:
        assert isinstance(block, Node), "only work that is still to be done can become a graph"
        nodes.append(Node(space.from_block, (block,), block.home))
    fusion = Fusion(nodes, [])

    report_name, _ = fusion.report_key
    name = report_name.replace("report", "product")  # which keeps the token that makes it unique
    tasks = {key: task for key, task in fusion.tasks.items() if key != fusion.report_key}
    for node, index in zip(nodes, _chunk_indices(space), strict=True):
        address = fusion.addresses[node]
        key = (name, *index)
        tasks[key] = Task(key, getitem, TaskRef(address.task), address.position)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=list(sources))
    return da.Array(graph, name, _chunks(space), dtype=space.dtype)


class ReadHere(da.Array):
    """Loading it whole goes through this process's threads, so it works whatever became of the cluster."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        values = self.compute(scheduler="threads")
        return values if dtype is None else values.astype(dtype, copy=False)


class _Owned:
    """Holds `owner` inside the graph, so that slices of the array hold it too. Copies on workers do not."""

    def __init__(self, stored: ArraySource, owner: Any = None) -> None:
        self.stored = stored
        self.owner = owner
        self.shape = stored.shape
        self.ndim = len(stored.shape)
        self.dtype = stored.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.stored[region]

    def __reduce__(self) -> tuple[type["_Owned"], tuple[ArraySource]]:
        return _Owned, (self.stored,)


def lazy_array(stored: PiecewiseArray, owner: Any = None) -> da.Array:
    """A stored array as a Dask array. `owner`, such as a temporary folder, lives as long as the array does."""
    sample = np.empty(0, stored.dtype.type)  # without it Dask would read from the array to learn its type
    plain = da.from_array(_Owned(stored, owner), chunks=stored.piece, name=False, fancy=False, meta=sample)
    return ReadHere(plain.dask, plain.name, plain.chunks, dtype=stored.dtype)
