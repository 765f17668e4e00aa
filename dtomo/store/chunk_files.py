"""The bytes of one file of a Zarr array, as our arrays have them: plain chunks with a CRC32C each.

A file of several chunks is a shard, and ends in an index of them. Zarr reads these files, but to write one it would
copy the values four times into fresh memory, which takes longer than a back-projection.
"""

from itertools import product
from math import prod

import google_crc32c
import numpy as np

from dtomo import recycling

CHECKSUM = np.dtype("<u4")
PLACE = np.dtype("<u8")  # the index has two for each chunk: its offset, and its length
ABSENT = np.iinfo(PLACE).max  # both, for a chunk that lies wholly outside the array


def encoded(values: np.ndarray, dtype: np.dtype, piece: tuple[int, ...], chunk: tuple[int, ...]) -> memoryview:
    """The file for a `piece` of an array. At the array's ends, `values` fill only its first corner."""
    dtype = dtype.newbyteorder("<")
    counts = [length // side for length, side in zip(piece, chunk, strict=True)]
    index = np.full((*counts, 2), ABSENT, PLACE)
    starts = [range(0, length, side) for length, side in zip(values.shape, chunk, strict=True)]
    chunk_bytes = prod(chunk) * dtype.itemsize + CHECKSUM.itemsize
    index_bytes = 0 if piece == chunk else index.nbytes + CHECKSUM.itemsize
    content = recycling.empty((prod(map(len, starts)) * chunk_bytes + index_bytes,), np.uint8)

    offset = 0
    for corner in product(*starts):
        part = values[tuple(slice(start, start + side) for start, side in zip(corner, chunk, strict=True))]
        _put(content[offset : offset + chunk_bytes], part, dtype, chunk)
        index[tuple(start // side for start, side in zip(corner, chunk, strict=True))] = offset, chunk_bytes
        offset += chunk_bytes
    if index_bytes:
        _put(content[offset:], index, PLACE, index.shape)
    return content.data


def _put(content: np.ndarray, values: np.ndarray, dtype: np.dtype, shape: tuple[int, ...]) -> None:
    """Fill `content` with `values`, padded with zeros to `shape`, and then their checksum."""
    body = content[: -CHECKSUM.itemsize]
    if values.shape != shape:
        body.fill(0)
    body.view(dtype).reshape(shape)[tuple(map(slice, values.shape))] = values
    content[-CHECKSUM.itemsize :].view(CHECKSUM)[0] = google_crc32c.value(body)
