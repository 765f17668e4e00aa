"""Reading parts of a file, so that a URL costs few requests, and not many more bytes than are asked for."""

import io
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import BinaryIO, NamedTuple, cast

from dtomo.errors import DtomoError
from dtomo.store import files

LEAST_FETCH = 1 << 10  # since a header is parsed a few bytes at a time
MOST_READ_AHEAD = 1 << 22
SMALL_READ = 1 << 14  # whose time is all in the request, and none in its bytes
# The gap between small reads that is read through: that many times their size, within these bounds. So rows are taken
# from views of some size, and the few bytes before each page of a TIFF are no reason to fetch the pages.
GAP_IN_READS = 256
GAP_BYTES = 1 << 16, 1 << 18
FEWEST_IN_A_RUN = 4  # of fetches, before more is taken to follow
# A reader goes back and forth between an index and the data, and the checks go through a file once for each band.
REMEMBERED_RANGES = 64
REMEMBERED_BYTES = 1 << 24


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
    run_start: int  # where the fetches began that have followed closely on one another, up to this
    run_length: int  # their number

    @property
    def stop(self) -> int:
        return self.start + len(self.content)


@dataclass
class _Fetched:
    """Ranges of one file, the latest first. Threads share it, and so only ever swap the tuple."""

    ranges: tuple[_Range, ...] = ()

    def note(self, used: _Range) -> None:
        if self.ranges and self.ranges[0] is used:
            return
        others = (known for known in self.ranges if known is not used)
        ranges = (used, *others)[:REMEMBERED_RANGES]
        totals = accumulate(len(known.content) for known in ranges)
        self.ranges = ranges[: sum(total <= REMEMBERED_BYTES for total in totals)]


@lru_cache(maxsize=2)
def _fetched_of(location: str, version: str) -> _Fetched:
    """A reader opens its file anew for each run of views, so what was fetched outlives the opening."""
    return _Fetched()


class _RangedFile(io.RawIOBase):
    """A read fetches its own bytes. One that comes close behind others reads ahead, the further the longer their run.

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
            found = self._fetch(start, stop)
        if len(found.content) <= MOST_READ_AHEAD:
            self._fetched.note(found)
        return found

    def _fetch(self, start: int, stop: int) -> _Range:
        count = stop - start
        is_small = count < SMALL_READ
        least, most = GAP_BYTES
        gap = min(max(least, GAP_IN_READS * count), most) if is_small else count // 8
        before = [known for known in self._fetched.ranges if known.start <= start <= known.stop + gap]
        run_start, run_length = (before[0].run_start, before[0].run_length + 1) if before else (start, 1)
        ahead = 0
        if run_length >= FEWEST_IN_A_RUN:  # what is read beyond the run's end is wasted, so large reads risk little
            ahead = (start - run_start) // (1 if is_small else 8)
        stop = min(max(stop, start + LEAST_FETCH, start + min(ahead, MOST_READ_AHEAD)), self._size)
        content = self._bytes_between(start, stop)
        if len(content) == self._size:  # a plain web server sends all of it, whatever was asked for
            return _Range(0, content, 0, 1)
        if len(content) != stop - start:
            raise DtomoError(f"{self._location} has changed while it was read.")
        return _Range(start, content, run_start, run_length)

    def _bytes_between(self, start: int, stop: int) -> bytes:
        # File systems of the other kind open the file for this, and by default fetch megabytes for every read.
        options = {} if self._system.async_impl else {"cache_type": "none"}
        return self._system.cat_file(self._location, start=start, end=stop, **options)
