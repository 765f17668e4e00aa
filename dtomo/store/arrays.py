"""A Zarr array by name: light enough to ride in a task, and opened by whoever reads it."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import ceil, prod
from posixpath import dirname
from types import EllipsisType

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dtomo.store import files
from dtomo.store.records import Json

AxisSelection = int | slice | EllipsisType
Selection = AxisSelection | tuple[AxisSelection, ...]


class _WholeStore(WrapperStore[Store]):
    """We write every chunk, so one that is missing or empty was lost. Zarr would return zeros for it."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        if key.startswith("c/") and content is None:
            raise _LostChunk(key, "is missing")
        if key.startswith("c/") and not content:
            raise _LostChunk(key, "is damaged: it is empty or cut short")
        return content


class _LostChunk(Exception):
    """A chunk that is missing or damaged. The arguments are the chunk's key, and what is wrong with it."""


class _DurableStore(WrapperStore[Store]):
    """Writes files that outlive a power cut. Zarr's own stores sync nothing."""

    async def set(self, key: str, value: Buffer) -> None:
        if isinstance(self._store, LocalStore):
            await asyncio.to_thread(_write_durably, self._store.root.as_posix(), key, value)
        else:
            await super().set(key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


def _write_durably(array: str, key: str, value: Buffer) -> None:
    location = f"{array}/{key}"
    files.write_bytes(location, value.as_numpy_array().data, durable=True)
    # Another task may have made the folders on the way, and not have synced them yet.
    files.flush_names(dirname(location), within=dirname(array))


def zarr_store(location: str, *, read_only: bool) -> Store:
    if files.is_url(location):
        files.filesystem(location)  # names a missing driver
        return FsspecStore.from_url(location, {"use_listings_cache": False}, read_only=read_only)
    return LocalStore(location, read_only=read_only)


@dataclass(frozen=True)
class StoredArray:
    """`ours` is False for an array that somebody else wrote, where a missing chunk may stand for the fill value."""

    location: str
    ours: bool = True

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
        files.make_folder(location)
        piece = tuple(max(1, length) for length in piece)  # Zarr refuses empty chunks, even for an empty array
        chunks = chunks or piece
        zarr.create_array(
            _DurableStore(zarr_store(location, read_only=False)),
            shape=shape,
            dtype=dtype,
            chunks=chunks,
            shards=None if chunks == piece else piece,
            # A checksum only: noisy floats shrink by a tenth, at several times the cost of writing them.
            compressors=[Crc32cCodec()],
            dimension_names=axes,
        )
        return cls(location)

    def __getstate__(self) -> dict[str, str | bool]:
        """The name travels, and the opened array stays behind."""
        return {"location": self.location, "ours": self.ours}

    @cached_property
    def _array(self) -> zarr.Array:
        store = zarr_store(self.location, read_only=True)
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
            except (ValueError, RuntimeError, _LostChunk):
                return f"The chunk {self.location}/{self._array.metadata.encode_chunk_key(place)}"
        return f"A chunk of {self.location}"

    def _places_of_files(self, region: Selection) -> Iterator[tuple[int, ...]]:
        selections = list(region) if isinstance(region, tuple) else [region]
        if ... in selections:
            selections = selections[: selections.index(...)]
        selections += [slice(None)] * (self.ndim - len(selections))
        along_axes = []
        for selection, length, size in zip(selections, self.shape, self.piece, strict=True):
            along_axes.append(np.unique(np.arange(length)[selection] // size).tolist())
        return product(*along_axes)

    def __setitem__(self, region: Selection, values: np.ndarray) -> None:
        array = zarr.open_array(_DurableStore(zarr_store(self.location, read_only=False)), mode="r+", zarr_format=3)
        # Chunks of zeros are written too, so that a missing one always means a loss.
        array.with_config({"write_empty_chunks": True})[region] = values
