"""One block of a solver's state, as a Zarr array of a single plain chunk.

Streaming moves every block through here twice an iteration. So the chunk goes straight between the file and the
array's own memory, without the copies of Zarr's codec pipeline, and Zarr still opens it.
"""

import io
import json
from dataclasses import dataclass

import google_crc32c
import numpy as np

from dtomo import recycling
from dtomo.store import files

CHECKSUM_BYTES = 4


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
        plain = np.ascontiguousarray(block, block.dtype.newbyteorder("<"))
        files.write_bytes(stored._chunk, _bytes_of(plain).data)
        stored._describe()
        return stored

    def _describe(self, *more_codecs: str) -> None:
        chunk_shape = [max(1, length) for length in self.shape]  # Zarr refuses empty chunks
        codecs = [{"name": "bytes", "configuration": {"endian": "little"}}, *({"name": name} for name in more_codecs)]
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": False if self.dtype == "bool" else 0,
            "codecs": codecs,
        }
        files.write_bytes(f"{self.location}/zarr.json", json.dumps(metadata).encode())

    def flushed(self) -> "StoredBlock":
        """This block, with a checksum, once its values would outlive a power cut. Its folder's name is not synced.

        A block that only streams from one step to the next is spared the cost of both.
        """
        block = self.read()
        if files.is_url(self.location):
            files.write_bytes(self._chunk, _bytes_of(block).data, _checksum_of(block))
        else:
            with open(self._chunk, "r+b") as file:
                file.seek(block.nbytes)
                file.write(_checksum_of(block))
        self._describe("crc32c")
        files.flush(self._chunk)
        files.flush_names(self._chunk)
        return self

    def read(self) -> np.ndarray:
        block = recycling.empty(self.shape, np.dtype(self.dtype).newbyteorder("<"))
        try:
            with self._open() as file:
                count = file.readinto(_bytes_of(block).data)
                checksum = file.read(CHECKSUM_BYTES)
        except FileNotFoundError as error:
            raise self._damaged("is missing") from error
        if count != block.nbytes:
            raise self._damaged(f"is cut short: {count} of {block.nbytes} bytes")
        if checksum and checksum != _checksum_of(block):
            raise self._damaged("is damaged: its checksum does not match")
        return block

    def _open(self) -> io.BufferedIOBase:
        if files.is_url(self.location):
            return io.BytesIO(files.filesystem(self.location).cat_file(self._chunk))
        return open(self._chunk, "rb")

    def _damaged(self, fault: str) -> files.Damaged:
        return files.Damaged(f"The chunk {self._chunk} {fault}.", self.location)


def _checksum_of(array: np.ndarray) -> bytes:
    return int(google_crc32c.value(_bytes_of(array))).to_bytes(CHECKSUM_BYTES, "little")


def _bytes_of(array: np.ndarray) -> np.ndarray:
    """The memory of a contiguous array, without a copy."""
    return array.reshape(-1).view(np.uint8)
