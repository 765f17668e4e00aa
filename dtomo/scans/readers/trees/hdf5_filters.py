"""Undoing HDF5's filters on a stored chunk, by codecs that let other threads run meanwhile."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# HDF5's numbers for its filters.
DEFLATE = 1
SHUFFLE = 2
LZF = 32000
BLOSC = 32001
LZ4 = 32004
BITSHUFFLE = 32008
ZSTD = 32015
UNDONE_HERE = {DEFLATE, SHUFFLE, LZF, BLOSC, LZ4, BITSHUFFLE, ZSTD}

# Bitshuffle's settings: their places, and its numbers for the compression.
ITEM_BYTES, BLOCK_ITEMS, COMPRESSION = 2, 3, 4
NONE, WITH_LZ4, WITH_ZSTD = 0, 2, 3
HEADER_BYTES = 12  # of a compressed chunk: 8 for its length, and 4 for that of a block
LENGTH_BYTES = 4  # before each block

Content = bytes | bytearray


class Filter(NamedTuple):
    code: int
    settings: tuple[int, ...]


def undone(used: Filter, content: Content, item_bytes: int, items: int) -> Content:
    """A chunk of so many `items`, as it was before the filter."""
    import imagecodecs

    size = items * item_bytes
    if used.code == SHUFFLE:
        planes = np.frombuffer(content, np.uint8).reshape(item_bytes, items)
        return np.stack(list(planes), axis=1).tobytes()
    if used.code == BITSHUFFLE:
        return _bits_unshuffled(content, (*used.settings, 0, 0), size)
    decoders: dict[int, Callable[..., Content]] = {
        DEFLATE: imagecodecs.deflate_decode,
        LZF: imagecodecs.lzf_decode,
        BLOSC: imagecodecs.blosc_decode,
        LZ4: imagecodecs.lz4h5_decode,
        ZSTD: imagecodecs.zstd_decode,
    }
    return bytes(decoders[used.code](content, out=size))  # which copies nothing if they are bytes already


def _bits_unshuffled(content: Content, settings: tuple[int, ...], size: int) -> Content:
    from imagecodecs import bitshuffle_decode

    item_bytes = settings[ITEM_BYTES]
    block_items = settings[BLOCK_ITEMS]
    if settings[COMPRESSION] != NONE:
        block_bytes = int.from_bytes(content[8:HEADER_BYTES])
        if int.from_bytes(content[:8]) != size or not block_bytes:
            raise ValueError("a chunk's header is damaged")
        block_items = block_bytes // item_bytes
        content = _blocks_unpacked(content, settings[COMPRESSION], size - size % (8 * item_bytes), block_bytes)
    return bytes(bitshuffle_decode(content, itemsize=item_bytes, blocksize=block_items))


def _blocks_unpacked(content: Content, compression: int, packed_bytes: int, block_bytes: int) -> Content:
    """The blocks hold `packed_bytes`. What follows them is the last few items, as they are."""
    import imagecodecs

    blocks = []  # where each is stored, and its length once it is unpacked
    end = HEADER_BYTES
    for first in range(0, packed_bytes, block_bytes):
        start = end + LENGTH_BYTES
        end = start + int.from_bytes(content[end:start])
        blocks.append((start, end, min(block_bytes, packed_bytes - first)))
    if end > len(content):
        raise ValueError("a chunk is cut short")

    # HDF5's own LZ4 filter has the same layout, and its codec takes all blocks at once. But it would take one that
    # has not shrunk for one that was stored as it is.
    if compression == WITH_LZ4 and end == len(content) and all(stop - start != size for start, stop, size in blocks):
        return bytes(imagecodecs.lz4h5_decode(content))
    decoders: dict[int, Callable[..., Content]] = {WITH_LZ4: imagecodecs.lz4_decode, WITH_ZSTD: imagecodecs.zstd_decode}
    unpacked = [decoders[compression](content[start:stop], out=size) for start, stop, size in blocks]
    return b"".join([*unpacked, content[end:]])
