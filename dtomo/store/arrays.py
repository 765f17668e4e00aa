"""A Zarr array by name: light enough to ride in a task, and opened by whoever reads it."""

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import ceil, prod
from types import EllipsisType

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from numpy.typing import DTypeLike
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BytesCodec, Crc32cCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from dtomo.store import chunk_files, drafts, files
from dtomo.store.drafts import Draft
from dtomo.store.records import Json

AxisSelection = int | slice | EllipsisType
Selection = AxisSelection | tuple[AxisSelection, ...]


class _WholeStore(Store):
    """We write every chunk, so one that is missing or empty was lost. Zarr would return zeros for it.

    Zarr's `WrapperStore` would hand on every new way of reading that a later Zarr adds. Here all must go through `get`.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, inner: Store) -> None:
        super().__init__(read_only=True)
        self.inner = inner

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await self.inner.get(key, prototype, byte_range)
        if key.startswith("c/") and content is None:
            raise _LostChunk(key, "is missing")
        if key.startswith("c/") and not content:
            raise _LostChunk(key, "is damaged: it is empty or cut short")
        return content

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    # The rest of what Zarr asks of a store.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _WholeStore) and self.inner == other.inner

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)


class _LostChunk(RuntimeError):
    """A chunk that is missing or damaged. The arguments are the chunk's key, and what is wrong with it."""


def zarr_store(location: str) -> Store:
    """For reading. All writing goes through `files`, which syncs."""
    if files.is_url(location):
        system = files.filesystem(location)
        in_threads = AsyncFileSystemWrapper(system, asynchronous=True)  # so that Zarr shares our connections
        return FsspecStore(in_threads, read_only=True, path=system._strip_protocol(location))
    return LocalStore(location, read_only=True)


def _metadata(
    shape: tuple[int, ...],
    dtype: DTypeLike,
    piece: tuple[int, ...],
    chunks: tuple[int, ...] | None = None,
    axes: tuple[str, ...] | None = None,
) -> bytes:
    """The zarr.json of an array whose files `chunk_files` makes."""
    piece = tuple(max(1, length) for length in piece)  # Zarr refuses empty chunks, even for an empty array
    chunks = chunks or piece
    written: dict[str, Buffer] = {}
    zarr.create_array(
        MemoryStore(written),
        shape=shape,
        dtype=np.dtype(dtype).newbyteorder("="),
        chunks=chunks,
        shards=None if chunks == piece else piece,
        filters=None,
        serializer=BytesCodec(endian="little"),
        # A checksum only: noisy floats shrink by a tenth, at several times the cost of writing them.
        compressors=[Crc32cCodec()],
        dimension_names=axes,
    )
    return written["zarr.json"].to_bytes()


def _file_at(location: str, place: Sequence[int]) -> str:
    return "/".join([location, "c", *map(str, place)])


def write_whole(location: str, values: np.ndarray, draft: Draft) -> None:
    """An array of one chunk, which one task makes from start to end."""
    draft.write(f"{location}/zarr.json", _metadata(values.shape, values.dtype, piece=values.shape))
    if values.size:
        content = chunk_files.encoded(values, values.dtype, values.shape, values.shape)
        draft.write(_file_at(location, [0] * values.ndim), content)


@dataclass(frozen=True)
class StoredArray:
    """`ours` is False for an array that somebody else wrote, where a missing chunk may stand for the fill value.

    What is assigned to an array with a `draft` is there to be read only once the driver has committed it.
    """

    location: str
    ours: bool = True
    draft: Draft | None = None

    @classmethod
    def create(
        cls,
        location: str,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        *,
        piece: tuple[int, ...],
        chunks: tuple[int, ...] | None = None,
        axes: tuple[str, ...] | None = None,
        keep: bool = False,
    ) -> "StoredArray":
        """An array with one file for each `piece`, which is one task's to write. `chunks` divide a piece.

        With `keep`, an array that is there already stays as it is. What is assigned to a region outlives a power cut.
        """
        if keep and files.exists(f"{location}/zarr.json"):
            return cls(location)
        files.remove(location)  # Zarr's own `overwrite` would take the name for a pattern
        files.write_bytes(f"{location}/zarr.json", _metadata(shape, dtype, piece, chunks, axes), durable=True)
        return cls(location)

    @contextmanager
    def for_tasks(self, store: str) -> Iterator["StoredArray"]:
        """This array of `store`, for tasks to fill. At the end all of it is committed."""
        with drafts.opened(store) as draft:
            yield replace(self, draft=draft)
        if missing := self.count_missing():
            raise files.Damaged(f"{missing} files of {self.location} have not arrived from the workers.", self.location)

    def __getstate__(self) -> dict[str, str | bool | Draft | None]:
        """The name travels, and the opened array stays behind."""
        return {"location": self.location, "ours": self.ours, "draft": self.draft}

    @cached_property
    def _array(self) -> zarr.Array:
        store = zarr_store(self.location)
        if self.ours:
            store = _WholeStore(store)
        try:
            return zarr.open_array(store, mode="r")
        except (FileNotFoundError, ValueError) as error:
            raise files.Damaged(f"There is no readable Zarr array at {self.location}.", self.location) from error

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._array.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._array.dtype)

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self._array.chunks)

    @property
    def piece(self) -> tuple[int, ...]:
        """The shape of what one file holds."""
        return tuple(self._array.shards or self._array.chunks)

    @property
    def least_read(self) -> tuple[int, ...]:
        """See `Frames.least_rows`."""
        return self.shape if files.is_url(self.location) else self.chunks

    @property
    def attrs(self) -> dict[str, Json]:
        return dict(self._array.attrs)

    def count_missing(self) -> int:
        """Files that were lost, or never written because they would hold only the fill value."""
        names = [path.rpartition("/")[2] for path in files.files_under(self.location)]
        chunk_files = [name for name in names if not name.startswith((".", "zarr.json")) and ".partial" not in name]
        files_along_axes = [ceil(length / size) for length, size in zip(self.shape, self.piece, strict=True)]
        return max(0, prod(files_along_axes) - len(chunk_files))

    def __getitem__(self, region: Selection) -> np.ndarray:
        try:
            return np.asarray(self._array[region])
        except _LostChunk as lost:
            key, fault = lost.args
            raise files.Damaged(f"The chunk {self.location}/{key} {fault}.", self.location) from None
        except (ValueError, RuntimeError) as error:
            raise files.Damaged(f"{self._damaged_chunk(region)} is damaged: {error}", self.location) from error

    def _damaged_chunk(self, region: Selection) -> str:
        """Zarr does not say which file it failed on, so those that `region` touches are read again, one by one."""
        for place in self._places_of_files(region):
            whole_file = tuple(slice(n * size, (n + 1) * size) for n, size in zip(place, self.piece, strict=True))
            try:
                self._array[whole_file]
            except (ValueError, RuntimeError):
                return f"The chunk {self.location}/{self._array.metadata.encode_chunk_key(place)}"
        return f"A chunk of {self.location}"

    def _places_of_files(self, region: Selection) -> Iterator[tuple[int, ...]]:
        along_axes = zip(self._indices(region), self.piece, strict=True)
        return product(*(np.unique(indices // size).tolist() for indices, size in along_axes))

    def _indices(self, region: Selection) -> list[np.ndarray]:
        """Those that `region` selects along each axis."""
        selections = list(region) if isinstance(region, tuple) else [region]
        if ... in selections:
            selections = selections[: selections.index(...)]
        selections += [slice(None)] * (self.ndim - len(selections))
        return [np.atleast_1d(np.arange(length)[part]) for part, length in zip(selections, self.shape, strict=True)]

    def __setitem__(self, region: Selection, values: np.ndarray) -> None:
        """`region` must be whole files, so that nothing has to be read, and a task may run twice.

        Chunks of zeros are written too, so that a missing one always means a loss.
        """
        indices = self._indices(region)
        for own, length, size in zip(indices, self.shape, self.piece, strict=True):
            in_those_files = np.isin(np.arange(length) // size, own // size)
            assert in_those_files.sum() == len(own), f"{region} is not whole files of {self.piece}"
        shape = tuple(map(len, indices))
        values = np.reshape(values, shape) if np.size(values) == prod(shape) else np.broadcast_to(values, shape)
        for place in self._places_of_files(region):
            starts = [number * size - own[0] for number, size, own in zip(place, self.piece, indices, strict=True)]
            part = values[tuple(slice(start, start + size) for start, size in zip(starts, self.piece, strict=True))]
            content = chunk_files.encoded(part, self.dtype, self.piece, self.chunks)
            if self.draft:
                self.draft.write(_file_at(self.location, place), content)
            else:
                files.write_bytes(_file_at(self.location, place), content, durable=True)
