"""Reading parts of a file, so that a URL costs about the bytes that are asked for."""

import io
from typing import BinaryIO, cast

from fsspec.spec import AbstractBufferedFile

from dtomo.store import files

# A small read fetches a little more, since a header is parsed a few bytes at a time.
LEAST_FETCH = 1 << 10
MOST_READ_AHEAD = 1 << 15
REMEMBERED_BLOCKS = 4096


def open_binary(location: str) -> BinaryIO:
    if not files.is_url(location):
        return open(location, "rb")
    # By default, fsspec would fetch many megabytes for every read.
    remote = files.filesystem(location).open(location, "rb", cache_type="none")
    return cast(BinaryIO, _RangedFile(remote))


def first_bytes(location: str, count: int) -> bytes:
    with open_binary(location) as file:
        return file.read(count)


class _RangedFile(io.RawIOBase):
    """Large reads fetch exactly their bytes. Small ones read ahead, and further while they follow one another."""

    mode = "rb"

    def __init__(self, remote: AbstractBufferedFile) -> None:
        self._remote = remote
        self._size = remote.seek(0, io.SEEK_END)
        self._position = 0
        self._blocks: dict[int, bytes] = {}  # of LEAST_FETCH bytes each, by their numbers
        self._read_ahead = 1  # in blocks

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position)) or b""

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        target = memoryview(buffer).cast("B")
        count = min(len(target), self._size - self._position)
        if count <= 0:
            return 0
        if count >= LEAST_FETCH:
            content = self._fetch(self._position, count)
        else:
            first, skipped = divmod(self._position, LEAST_FETCH)
            last = (self._position + count - 1) // LEAST_FETCH
            content = b"".join(map(self._block, range(first, last + 1)))[skipped : skipped + count]
        target[: len(content)] = content
        self._position += len(content)
        return len(content)

    def _block(self, number: int) -> bytes:
        if number in self._blocks:
            return self._blocks[number]
        follows_on = number - 1 in self._blocks
        self._read_ahead = min(2 * self._read_ahead, MOST_READ_AHEAD // LEAST_FETCH) if follows_on else 1
        if len(self._blocks) > REMEMBERED_BLOCKS:
            self._blocks.clear()
        content = self._fetch(number * LEAST_FETCH, self._read_ahead * LEAST_FETCH)
        for ahead in range(self._read_ahead):
            self._blocks[number + ahead] = content[ahead * LEAST_FETCH : (ahead + 1) * LEAST_FETCH]
        return self._blocks[number]

    def _fetch(self, start: int, count: int) -> bytes:
        self._remote.seek(start)
        return self._remote.read(min(count, self._size - start))

    def close(self) -> None:
        self._remote.close()
        super().close()
