"""One block of a solver's state, as a Zarr array of a single plain chunk.

Streaming moves every block through here twice an iteration. So the chunk goes straight between the file and the
array's own memory, without the copies of Zarr's codec pipeline, and Zarr still opens it.
"""

import json
from dataclasses import dataclass

import numpy as np

from dtomo.errors import DtomoError
from dtomo.store import files


@dataclass(frozen=True)
class StoredBlock:
    location: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def _chunk(self) -> str:
        return f"{self.location}/c" + ".0" * len(self.shape)

    @classmethod
    def write(cls, location: str, block: np.ndarray) -> "StoredBlock":
        stored = cls(location, block.shape, block.dtype.name)
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": block.shape,
            "data_type": stored.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(1, n) for n in block.shape]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": False if block.dtype == bool else 0,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        }
        plain = np.ascontiguousarray(block, block.dtype.newbyteorder("<"))
        files.write_bytes(stored._chunk, plain.reshape(-1).view(np.uint8).data)
        files.write_bytes(f"{location}/zarr.json", json.dumps(metadata).encode())
        return stored

    def flushed(self) -> "StoredBlock":
        files.flush(self._chunk)
        return self

    def read(self) -> np.ndarray:
        block = np.empty(self.shape, np.dtype(self.dtype).newbyteorder("<"))
        try:
            with files.filesystem(self.location).open(self._chunk, "rb", cache_type="none") as file:
                count = file.readinto(block.reshape(-1).view(np.uint8))
        except FileNotFoundError as error:
            raise DtomoError(f"The chunk {self._chunk} is missing.") from error
        if count != block.nbytes:
            raise DtomoError(f"The chunk {self._chunk} is cut short: {count} of {block.nbytes} bytes.")
        return block
