"""Where work runs, and getting its inputs there."""

import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.blocks.cluster import Cluster, current_client
from dtomo.blocks.executors import Executor, Resources, Threads
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.matrix import Matrix
from dtomo.operators.matrix_sources import open_store, write_store
from dtomo.operators.products import is_dask
from dtomo.operators.tiles import InMemory
from dtomo.pipeline.solve import SMALL_BYTES
from dtomo.service import clusters
from dtomo.store import files
from dtomo.store.arrays import StoredArray

STAGED_CHUNK_BYTES = 1 << 25


@dataclass(frozen=True, kw_only=True)
class Place:
    """A Dask client, a scheduler's address, or a cluster to start here.

    With none, the current client or else threads.
    """

    client: Any = None
    scheduler: str | None = None
    tls: str | None = None
    workers: int | None = None
    threads: int | None = None
    memory_limit: Any = None
    min_workers: int | None = None
    scratch: Any = None

    @property
    def starts_a_cluster(self) -> bool:
        return any(value is not None for value in (self.workers, self.threads, self.memory_limit))

    def __post_init__(self) -> None:
        if sum((self.client is not None, self.scheduler is not None, self.starts_a_cluster)) > 1:
            raise DtomoError(
                "Give one of a client, a scheduler, or workers and memory_limit: a running cluster has its own limits."
            )
        if self.min_workers is not None and self.starts_a_cluster:
            raise DtomoError(
                "min_workers waits for the workers of a running cluster, and goes with a client or scheduler."
            )
        if self.tls is not None and self.scheduler is None:
            raise DtomoError("tls goes with scheduler.")
        if getattr(self.client, "status", None) in ("closing", "closed"):
            raise DtomoError("The client is closed. Connect again, or leave client out to run in this process.")
        if self.scratch is not None:
            files.require_room_for_folder("scratch", files.absolute(self.scratch))
        if self.client is not None and not hasattr(self.client, "run_on_scheduler"):
            raise DtomoError(
                f"client must be a Dask Client, not a {type(self.client).__name__}. An address goes in scheduler."
            )

    def _local_resources(self) -> Resources:
        if self.workers == 0:
            raise DtomoError("workers must be at least 1.")
        return clusters.local_resources(self.workers, self.memory_limit, self.threads)

    @contextmanager
    def connected(self) -> Iterator[Any]:
        """The client to use, or None for threads."""
        with ExitStack() as stack:
            if self.scheduler is not None:
                yield stack.enter_context(clusters.connect(self.scheduler, self.tls))
            elif self.starts_a_cluster:
                yield stack.enter_context(clusters.local_cluster(self._local_resources()))
            else:
                yield self.client or current_client()

    def resources(self) -> Resources:
        """Without starting anything."""
        if self.starts_a_cluster:
            return self._local_resources()
        with self.connected() as client:
            return executor_for(client).resources()


def executor_for(client: Any) -> Executor:
    return Threads() if client is None else Cluster(client=client)


class Temporary:
    """A fresh name inside `parent`. Whatever gets written there is deleted when this object dies."""

    def __init__(self, parent: Any, prefix: str = "dtomo") -> None:
        self.location = f"{files.absolute(parent or tempfile.gettempdir())}/{prefix}-{uuid.uuid4().hex[:12]}"
        self.cleaner = weakref.finalize(self, _discard, self.location)


def _discard(location: str) -> None:
    with suppress(Exception):  # an object store may be out of reach by now, and a finalizer has nobody to tell
        files.remove(location)


class Staging:
    """Writes large inputs to scratch, where workers read them themselves. Small ones ride in the graph."""

    def __init__(self, folder: Temporary, client: Any) -> None:
        self.folder, self.client, self.count = folder, client, 0

    @property
    def used(self) -> str | None:
        return self.folder.location if self.count else None

    def _fresh(self) -> str:
        self.count += 1
        return f"{self.folder.location}/{self.count}"

    def array(self, array: Any) -> Any:
        if isinstance(array, StoredArray) or (self.client is None and not is_dask(array)):
            return array
        itemsize = np.dtype(array.dtype).itemsize
        if np.prod(array.shape, dtype=float) * itemsize <= SMALL_BYTES:
            return np.asarray(array.compute(scheduler=self.client or "threads") if is_dask(array) else array[...])
        import dask.array as da

        rows = max(1, STAGED_CHUNK_BYTES // int(np.prod(array.shape[1:], dtype=float) * itemsize))
        own = array.chunksize if is_dask(array) else getattr(array, "chunks", None)
        piece = own if own and np.prod(own) * itemsize >= SMALL_BYTES else (rows, *array.shape[1:])
        piece = tuple(map(min, piece, array.shape))
        target = StoredArray.create(self._fresh(), array.shape, np.dtype(array.dtype).newbyteorder("="), piece=piece)
        chunked = array.rechunk(piece) if is_dask(array) else da.from_array(array, chunks=piece, name=False)
        da.store(chunked, target, lock=False, scheduler=self.client if is_dask(array) and self.client else "threads")
        return target

    def operator(self, A: Operator) -> Any:
        is_here = isinstance(A, Matrix) and any(isinstance(tile.load, InMemory) for tile in A.tiles)
        if self.client is None or not is_here or A.resident_bytes <= SMALL_BYTES:
            return A
        write_store(A, location := self._fresh(), Threads())
        return replace(A, tiles=open_store(location).tiles)  # type: ignore[type-var]
