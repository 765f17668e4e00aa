"""Between Dask arrays and vectors, lazily."""

from itertools import pairwise, product
from operator import getitem
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dtomo.blocks.fusion import Fusion
from dtomo.blocks.nodes import Held, lazy
from dtomo.blocks.space import Space
from dtomo.blocks.vector import Vector


def _chunks(space: Space) -> tuple[tuple[int, ...], ...]:
    cut = tuple(tuple(stop - start for start, stop in pairwise(edges)) for edges in space.edges)
    return cut + tuple((length,) for length in space.system_axis)


def _positions(space: Space) -> list[tuple[int, ...]]:
    """Each block's place in a Dask array's grid of chunks."""
    grid = list(product(*(range(len(chunks)) for chunks in _chunks(space))))
    return sorted(grid, key=lambda position: position[space.lane_axis or 0])


def vector_of(array: Any, space: Space) -> tuple[Vector, Any]:
    """A vector, and the Dask array whose chunks it refers to."""
    array = array.rechunk(_chunks(space))
    chunks = (Held(TaskRef((array.name, *at)), None, 1, home) for home, at in enumerate(_positions(space)))
    return Vector(space, [lazy(space.to_block, chunk) for chunk in chunks]), array


def array_of(vector: Vector, *sources: Any) -> Any:
    """A Dask array for a vector that was computed from the chunks of `sources`, if any."""
    space = vector.space
    nodes = [lazy(space.from_block, block) for block in vector.blocks]
    fusion = Fusion(nodes, [])
    name = fusion.report[0].replace("report", "product")
    tasks = {key: task for key, task in fusion.tasks.items() if key != fusion.report}
    for node, position in zip(nodes, _positions(space), strict=True):
        key, index, _ = fusion.places[node]
        tasks[name, *position] = Task((name, *position), getitem, TaskRef(key), index)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=list(sources))
    return da.Array(graph, name, _chunks(space), dtype=space.dtype)


class _ReadHere(da.Array):
    """Loading it whole goes through this process's threads, so it works whatever became of the cluster."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        values = self.compute(scheduler="threads")
        return values if dtype is None else values.astype(dtype, copy=False)


class _Owned:
    """Holds `owner` inside the graph, so that slices of the array hold it too. Copies on workers do not."""

    def __init__(self, stored: Any, owner: Any = None) -> None:
        self.stored, self.owner = stored, owner
        self.shape, self.ndim, self.dtype = stored.shape, len(stored.shape), stored.dtype

    def __getitem__(self, region: Any) -> Any:
        return self.stored[region]

    def __reduce__(self) -> Any:
        return _Owned, (self.stored,)


def lazy_array(stored: Any, owner: Any = None) -> Any:
    """A stored array as a Dask array. `owner`, such as a temporary folder, lives as long as the array does."""
    source = _Owned(stored, owner)
    plain = da.from_array(source, chunks=stored.piece, name=False, fancy=False, meta=stored.dtype.type(0)[None][:0])
    return _ReadHere(plain.dask, plain.name, plain.chunks, dtype=stored.dtype)
