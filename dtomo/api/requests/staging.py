"""Getting inputs to the workers. Large ones go to scratch, where workers read them. Small ones ride in the graph."""

from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dtomo.api.temporary import Temporary
from dtomo.array_types import ArraySource
from dtomo.blocks.executors import Threads
from dtomo.operators import Operator
from dtomo.operators.matrix import Matrix
from dtomo.operators.products import is_dask
from dtomo.operators.stored_matrices import open_store, write_store
from dtomo.operators.tiles import InMemory
from dtomo.pipeline.jobs.operator_job import SMALL_BYTES
from dtomo.scans.frames import DaskFrames, Frames
from dtomo.scans.scan import Scan
from dtomo.store.arrays import StoredArray

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client

STAGED_CHUNK_BYTES = 1 << 25
SomeOperator = TypeVar("SomeOperator", bound=Operator)


class Staging:
    """Leaves all where it is, which is enough to check a job or to plan it."""

    def array(self, array: ArraySource) -> ArraySource:
        return array

    def operator(self, A: SomeOperator) -> SomeOperator:
        return A

    def scan(self, scan: Scan) -> Scan:
        return scan


class ScratchStaging(Staging):
    """Stages inputs in scratch. Without a `client` it stages only Dask arrays, which a task cannot wait for."""

    def __init__(self, folder: Temporary, client: "Client | None") -> None:
        self.folder = folder
        self.client = client
        self.count = 0

    @property
    def used(self) -> str | None:
        """The folder, if anything was written to it."""
        return self.folder.location if self.count else None

    def _fresh_location(self) -> str:
        self.count += 1
        return f"{self.folder.location}/{self.count}"

    def array(self, array: ArraySource) -> ArraySource:
        if is_dask(array):
            return self._of_dask(array)
        if self.client is None or isinstance(array, StoredArray):
            return array
        if _bytes_in(array.shape, array) <= SMALL_BYTES:
            return np.asarray(array[(slice(None),) * len(array.shape)])
        import dask.array as da

        piece = _piece(array, getattr(array, "chunks", None))
        return self._stored(da.from_array(array, chunks=piece, name=False), piece, "threads")

    def _of_dask(self, array: "da.Array") -> ArraySource:
        scheduler = self.client or "threads"
        if _bytes_in(array.shape, array) <= SMALL_BYTES:
            return np.asarray(array.compute(scheduler=scheduler))
        piece = _piece(array, array.chunksize)
        return self._stored(array.rechunk(piece), piece, scheduler)

    def _stored(self, array: "da.Array", piece: tuple[int, ...], scheduler: "Client | str") -> StoredArray:
        import dask.array as da

        dtype = np.dtype(array.dtype).newbyteorder("=")
        target = StoredArray.create(self._fresh_location(), array.shape, dtype, piece=piece)
        da.store(array, target, lock=False, scheduler=scheduler)
        return target

    def operator(self, A: SomeOperator) -> SomeOperator:
        if self.client is None or not isinstance(A, Matrix) or A.resident_bytes <= SMALL_BYTES:
            return A
        if not any(isinstance(tile.load, InMemory) for tile in A.tiles):
            return A
        location = self._fresh_location()
        write_store(A, location, Threads(), store=location)
        return replace(A, tiles=open_store(location).tiles)

    def scan(self, scan: Scan) -> Scan:
        flat_field = scan.flat_field.with_images(lambda series: [self._frames(frames) for frames in series])
        return replace(scan.with_corrections(flat_field), frames=self._frames(scan.frames))

    def _frames(self, frames: Frames) -> Frames:
        source = frames.source.array if isinstance(frames.source, DaskFrames) else frames.source
        is_a_file = type(source).__module__.startswith("dtomo.")  # which our readers open wherever they are
        if self.client is None or is_a_file:
            return frames
        return replace(frames, source=self.array(source))


def _bytes_in(shape: tuple[int, ...], array: ArraySource) -> int:
    return prod(shape) * np.dtype(array.dtype).itemsize


def _piece(array: ArraySource, own: tuple[int, ...] | None) -> tuple[int, ...]:
    """What goes into one file: the array's `own` chunk, unless that is tiny."""
    piece = own
    if not piece or _bytes_in(piece, array) < SMALL_BYTES:
        rows = max(1, STAGED_CHUNK_BYTES // _bytes_in(array.shape[1:], array))
        piece = (rows, *array.shape[1:])
    return tuple(map(min, piece, array.shape))
