"""A Zarr array by name: light enough to ride in a task, and opened by whoever reads it."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod
from types import EllipsisType

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dtomo.errors import DtomoError
from dtomo.store import files
from dtomo.store.records import Json

AxisSelection = int | slice | EllipsisType
Selection = AxisSelection | tuple[AxisSelection, ...]


class _WholeStore(WrapperStore[Store]):
    """We write every chunk, so one that is missing was lost. Zarr would return zeros for it."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        if content is None and key.startswith("c/"):
            folder = str(self._store).removeprefix("file://")
            raise DtomoError(f"The chunk {folder}/{key} is missing.")
        return content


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
        checksum: bool = False,
    ) -> "StoredArray":
        """An array with one file for each `piece`, which is one task's to write. `chunks` divide a piece."""
        piece = tuple(max(1, length) for length in piece)  # Zarr refuses empty chunks, even for an empty array
        chunks = chunks or piece
        zarr.create_array(
            zarr_store(location, read_only=False),
            shape=shape,
            dtype=dtype,
            chunks=chunks,
            shards=None if chunks == piece else piece,
            # Noisy floats shrink by a tenth, at several times the cost of writing them.
            compressors=[Crc32cCodec()] if checksum else None,
            dimension_names=axes,
            overwrite=True,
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
            raise DtomoError(f"There is no readable Zarr array at {self.location}.") from error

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
        paths = files.filesystem(self.location).find(self.location)
        names = [path.rpartition("/")[2] for path in paths]
        chunk_files = [name for name in names if not name.startswith((".", "zarr.json"))]
        files_along_axes = [ceil(length / size) for length, size in zip(self.shape, self.piece, strict=True)]
        return max(0, prod(files_along_axes) - len(chunk_files))

    def __getitem__(self, region: Selection) -> np.ndarray:
        try:
            return np.asarray(self._array[region])
        except (ValueError, RuntimeError) as error:
            raise DtomoError(f"A chunk of {self.location} is damaged: {error}") from error

    def __setitem__(self, region: Selection, values: np.ndarray) -> None:
        array = zarr.open_array(zarr_store(self.location, read_only=False), mode="r+")
        # Chunks of zeros are written too, so that a missing one always means a loss.
        array.with_config({"write_empty_chunks": True})[region] = values
