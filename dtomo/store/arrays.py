"""A Zarr array by name: light enough to ride in a task, and opened by whoever reads it."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dtomo.errors import DtomoError
from dtomo.store import files


class _WholeStore(WrapperStore):  # type: ignore[type-arg]
    """We write every chunk, so one that is missing was lost. Zarr would return zeros for it."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None and key.startswith("c/"):
            raise DtomoError(f"The chunk {str(self._store).removeprefix('file://')}/{key} is missing.")
        return content


def zarr_store(location: str, *, read_only: bool) -> Any:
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
        dtype: Any,
        *,
        piece: tuple[int, ...],
        chunks: tuple[int, ...] | None = None,
        axes: tuple[str, ...] | None = None,
        checksum: bool = False,
    ) -> "StoredArray":
        """An array with one file for each `piece`, which is one task's to write. `chunks` divide a piece."""
        piece = tuple(max(1, length) for length in piece)
        zarr.create_array(
            zarr_store(location, read_only=False),
            shape=shape,
            dtype=dtype,
            chunks=chunks or piece,
            shards=piece if chunks and chunks != piece else None,
            # Noisy floats shrink by a tenth, at several times the cost of writing them.
            compressors=[Crc32cCodec()] if checksum else None,
            dimension_names=axes,
            overwrite=True,
        )
        return cls(location)

    def __getstate__(self) -> dict[str, Any]:
        return {"location": self.location, "ours": self.ours}

    @cached_property
    def _array(self) -> Any:
        store = zarr_store(self.location, read_only=True)
        try:
            return zarr.open_array(_WholeStore(store) if self.ours else store, mode="r")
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
        return tuple(self._array.shards or self._array.chunks)

    @property
    def attrs(self) -> dict[str, Any]:
        return dict(self._array.attrs)

    def count_missing(self) -> int:
        """Files that were lost, or never written because they would hold only the fill value."""
        names = (path.rpartition("/")[2] for path in files.filesystem(self.location).find(self.location))
        present = sum(not name.startswith((".", "zarr.json")) for name in names)
        return max(0, prod(-(-length // size) for length, size in zip(self.shape, self.piece, strict=True)) - present)

    def __getitem__(self, region: Any) -> np.ndarray:
        try:
            return np.asarray(self._array[region])
        except (ValueError, RuntimeError) as error:
            raise DtomoError(f"A chunk of {self.location} is damaged: {error}") from error

    def __setitem__(self, region: Any, values: np.ndarray) -> None:
        store = zarr_store(self.location, read_only=False)
        zarr.open_array(store, mode="r+").with_config({"write_empty_chunks": True})[region] = values
