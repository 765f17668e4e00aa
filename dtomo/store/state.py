"""One block of a solver's state, as a Zarr array of a single plain chunk.

Streaming moves every block through here twice an iteration. So the chunk goes straight between the file and the
array's own memory, without the copies of Zarr's codec pipeline, and Zarr still opens it.
"""

import json
from dataclasses import dataclass

import numpy as np

from dtomo import recycling
from dtomo.errors import DtomoError
from dtomo.store import files


@dataclass(frozen=True)
class StoredBlock:
    """A block by name. It knows its shape and type, so reading it takes only the chunk's file."""

    location: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def _chunk(self) -> str:
        """Zarr's name for the first chunk: c.0.0 for two axes."""
        return f"{self.location}/c" + ".0" * len(self.shape)

    @classmethod
    def write(cls, location: str, block: np.ndarray) -> "StoredBlock":
        stored = cls(location, block.shape, block.dtype.name)
        chunk_shape = [max(1, length) for length in block.shape]  # Zarr refuses empty chunks
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": block.shape,
            "data_type": stored.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": False if block.dtype == bool else 0,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        }
        plain = np.ascontiguousarray(block, block.dtype.newbyteorder("<"))
        files.write_bytes(stored._chunk, _bytes_of(plain).data)
        files.write_bytes(f"{location}/zarr.json", json.dumps(metadata).encode())
        return stored

    def flushed(self) -> "StoredBlock":
        """This block, once its values would outlive a power cut."""
        files.flush(self._chunk)
        return self

    def read(self) -> np.ndarray:
        block = recycling.empty(self.shape, np.dtype(self.dtype).newbyteorder("<"))
        try:
            with files.filesystem(self.location).open(self._chunk, "rb", cache_type="none") as file:
                count = file.readinto(_bytes_of(block))
        except FileNotFoundError as error:
            raise DtomoError(f"The chunk {self._chunk} is missing.") from error
        if count != block.nbytes:
            raise DtomoError(f"The chunk {self._chunk} is cut short: {count} of {block.nbytes} bytes.")
        return block


def _bytes_of(array: np.ndarray) -> np.ndarray:
    """The memory of a contiguous array, without a copy."""
    return array.reshape(-1).view(np.uint8)
