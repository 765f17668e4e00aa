"""A dataset of an HDF5 file, by name, so that it can travel to a worker and be read there."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, BinaryIO, Literal

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.readers.trees.hdf5_filters import UNDONE_HERE, Filter, undone
from dtomo.store import files
from dtomo.store.ranged_files import open_binary

if TYPE_CHECKING:
    import h5py

MARKED_AS_OPEN = "already open for write"  # in HDF5's message
SMALLEST_CHUNK = 1 << 14  # bytes. HDF5 is quicker than a loop in Python over smaller ones.


@contextmanager
def opened(location: str, cache_bytes: int | None = None) -> Iterator["h5py.File"]:
    import hdf5plugin  # noqa: F401  (registers Bitshuffle, LZ4 and the rest, in whichever process reads)

    with ExitStack() as stack:
        source: str | BinaryIO = location
        if files.is_url(location):
            source = stack.enter_context(open_binary(location))
        yield stack.enter_context(_file_of(source, cache_bytes))


def _file_of(source: str | BinaryIO, cache_bytes: int | None) -> "h5py.File":
    import h5py

    try:
        return h5py.File(source, "r", rdcc_nbytes=cache_bytes)
    except OSError:  # shared file systems often refuse HDF5's lock
        try:
            return h5py.File(source, "r", rdcc_nbytes=cache_bytes, locking=False)
        except OSError as error:
            if MARKED_AS_OPEN not in str(error):
                raise
    # Detectors write in SWMR mode, and such a file stays marked if its writer dies.
    return h5py.File(source, "r", rdcc_nbytes=cache_bytes, locking=False, swmr=True)


def writer_of(location: str) -> Literal["alive", "alive or dead"] | None:
    """What a file shows of a program that is writing it. A lock dies with its holder, and a mark does not."""
    import h5py

    try:
        h5py.File(location, "r").close()
    except BlockingIOError:
        return "alive"
    except OSError as error:
        return "alive or dead" if MARKED_AS_OPEN in str(error) else None
    return None


@dataclass(frozen=True)
class Stack:
    location: str
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None
    is_compressed: bool = True

    @property
    def least_read(self) -> tuple[int, ...]:
        """See `Frames.least_rows`."""
        if files.is_url(self.location):
            return self.shape
        chunk = self.chunks or self.shape
        return chunk if self.is_compressed else (*[1] * (len(chunk) - 1), chunk[-1])

    def __getitem__(self, region: Region) -> np.ndarray:
        try:
            # With a cache, HDF5 would read all of a chunk for a few of its rows.
            with opened(
                self.location, cache_bytes=None if self.is_compressed or files.is_url(self.location) else 0
            ) as file:
                dataset = file[self.path]
                filters = _filters_to_undo(dataset)
                if filters:
                    return _read_by_chunks(dataset, region, filters)
                return dataset[region]
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            raise DtomoError(f"Cannot read {self.path} in {self.location}: {error}") from error


def _filters_to_undo(dataset: "h5py.Dataset") -> list[Filter]:
    """h5py decompresses under its one lock, which would leave all but one of a worker's threads waiting.

    So the chunks are fetched as they are stored, if their filters are among those that can be undone here.
    """
    from h5py.h5t import py_create

    if dataset.chunks is None or np.prod(dataset.chunks) * dataset.dtype.itemsize < SMALLEST_CHUNK:
        return []
    properties = dataset.id.get_create_plist()
    filters = [
        Filter(code, settings) for code, _, settings, _ in map(properties.get_filter, range(properties.get_nfilters()))
    ]
    is_plain_type = dataset.id.get_type() == py_create(dataset.dtype)
    return filters if is_plain_type and all(used.code in UNDONE_HERE for used in filters) else []


def _read_by_chunks(dataset: "h5py.Dataset", region: Region, filters: list[Filter]) -> np.ndarray:
    chunks = dataset.chunks
    dtype = dataset.dtype
    spans = [range(length)[part] for length, part in zip(dataset.shape, region, strict=True)]
    values = np.empty([len(span) for span in spans], dtype)
    starts = [range(span.start - span.start % side, span.stop, side) for span, side in zip(spans, chunks, strict=True)]
    for corner in product(*starts):
        box = [range(start, start + side) for start, side in zip(corner, chunks, strict=True)]
        common = overlap(box, spans)
        try:
            skipped, content = dataset.id.read_direct_chunk(corner)
        except (OSError, RuntimeError):  # it was never written, and HDF5 knows what stands in for it
            values[within(common, spans)] = dataset[tuple(slice(span.start, span.stop) for span in common)]
            continue
        for place, used in reversed(list(enumerate(filters))):
            if not skipped >> place & 1:  # a filter that would not shrink a chunk is left out for it
                content = undone(used, content, dtype.itemsize, int(np.prod(chunks)))
        values[within(common, spans)] = np.frombuffer(content, dtype).reshape(chunks)[within(common, box)]
    return values


def overlap(box: list[range], other: list[range]) -> list[range]:
    return [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, other, strict=True)]


def within(part: list[range], box: list[range]) -> Region:
    """Where `part` lies in an array that holds `box`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, box, strict=True))
