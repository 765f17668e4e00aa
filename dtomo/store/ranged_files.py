"""Reading parts of a file, so that a URL costs few requests, and not many more bytes than are asked for."""

import io
from dataclasses import dataclass
from functools import lru_cache
from typing import BinaryIO, NamedTuple, cast

from dtomo.errors import DtomoError
from dtomo.store import files

LEAST_FETCH = 1 << 12  # since a header is parsed a few bytes at a time
MOST_READ_AHEAD = 1 << 22
# A request to an object store takes some 20 ms, in which half a megabyte would come. So a smaller gap is read through.
WIDEST_GAP = 1 << 19
REMEMBERED_RANGES = 8  # a reader goes back and forth between an index and the data


def open_binary(location: str) -> BinaryIO:
    if not files.is_url(location):
        return open(location, "rb")
    return cast(BinaryIO, _RangedFile(location))


def open_to_read_through(location: str) -> io.BufferedReader:
    """For a file that is read from start to end, perhaps line by line."""
    if not files.is_url(location):
        return open(location, "rb")
    return io.BufferedReader(_RangedFile(location), MOST_READ_AHEAD)


def first_bytes(location: str, count: int) -> bytes:
    with open_binary(location) as file:
        return file.read(count)


class _Range(NamedTuple):
    start: int
    content: bytes

    @property
    def stop(self) -> int:
        return self.start + len(self.content)


@dataclass
class _Fetched:
    """Ranges of one file, the latest first. Threads share it, and so only ever swap the tuple."""

    ranges: tuple[_Range, ...] = ()

    def note(self, used: _Range) -> None:
        others = (known for known in self.ranges if known is not used)
        self.ranges = (used, *others)[:REMEMBERED_RANGES]


@lru_cache(maxsize=2)
def _fetched_of(location: str, version: str) -> _Fetched:
    """A reader opens its file anew for each run of views, so what was fetched outlives the opening."""
    return _Fetched()


class _RangedFile(io.RawIOBase):
    """A read fetches its own bytes. One that comes close behind an earlier one reads ahead, twice as far each time.

    So the same few rows of each small view come in large ranges, and those of large views come alone.
    """

    mode = "rb"

    def __init__(self, location: str) -> None:
        self._location = location
        self._system = files.filesystem(location)
        info = self._system.info(location)
        self._size = info.get("size")
        if self._size is None:
            raise DtomoError(f"Cannot read {location} in parts, since its server does not tell its size. Download it.")
        self._position = 0
        self._fetched = _fetched_of(location, info["ETag"]) if info.get("ETag") else _Fetched()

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
        start = self._position
        count = min(len(target), self._size - start)
        if count <= 0:
            return 0
        found = self._range_with(start, start + count)
        target[:count] = memoryview(found.content)[start - found.start :][:count]
        self._position += count
        return count

    def _range_with(self, start: int, stop: int) -> _Range:
        for found in self._fetched.ranges:
            if found.start <= start and stop <= found.stop:
                break
        else:
            found = self._fetch(start, max(stop, start + self._read_ahead(start)))
        if len(found.content) <= MOST_READ_AHEAD:
            self._fetched.note(found)
        return found

    def _read_ahead(self, start: int) -> int:
        ranges = self._fetched.ranges
        behind = [start - known.start for known in ranges if known.start <= start <= known.stop + WIDEST_GAP]
        return min(max(LEAST_FETCH, 2 * min(behind, default=0)), MOST_READ_AHEAD)

    def _fetch(self, start: int, stop: int) -> _Range:
        stop = min(stop, self._size)
        content = self._system.cat_file(self._location, start=start, end=stop)
        if len(content) == self._size:  # a plain web server sends all of it, whatever was asked for
            return _Range(0, content)
        if len(content) != stop - start:
            raise DtomoError(f"{self._location} has changed while it was read.")
        return _Range(start, content)
