"""The streams of an OLE file, which is a small file system, as stretches of bytes that anyone can read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from dtomo.errors import DtomoError

if TYPE_CHECKING:
    from olefile.olefile import OleDirectoryEntry, OleFileIO


@dataclass(frozen=True)
class Stream:
    """Its bytes lie in `runs` of (offset, length), one after the other. A tiny stream is kept as its `content`."""

    runs: tuple[tuple[int, int], ...] = ()
    content: bytes = b""

    def read(self, file: BinaryIO, start: int, stop: int) -> bytes:
        parts = [self.content[start:stop]]
        for offset, length in self.runs:
            if start < length and stop > 0:
                file.seek(offset + max(start, 0))
                parts.append(file.read(min(stop, length) - max(start, 0)))
            start -= length
            stop -= length
        return b"".join(parts)


class Directory:
    """Opening an OLE file reads its whole table of sectors. So that is done once, and workers get only `Stream`s."""

    def __init__(self, ole: "OleFileIO", location: str) -> None:
        self._ole = ole
        self._location = location
        self._entries: dict[str, OleDirectoryEntry] = {}
        for entry in ole.root.kids:
            self._add(entry, "")
        self._next_sector = np.asarray(ole.fat, np.int64)
        self._run_ends = np.flatnonzero(self._next_sector != np.arange(1, len(self._next_sector) + 1))

    def _add(self, entry: "OleDirectoryEntry", parent: str) -> None:
        path = parent + entry.name.lower()
        self._entries[path] = entry
        for kid in entry.kids:
            self._add(kid, f"{path}/")

    def size(self, path: str) -> int:
        """In bytes, and zero if there is no such stream."""
        entry = self._entries.get(path.lower())
        return 0 if entry is None else entry.size

    def values(self, path: str, dtype: str) -> np.ndarray:
        """Empty if there is no such stream."""
        if not self.size(path):
            return np.empty(0, dtype)
        content = self._ole.openstream(path).read()
        return np.frombuffer(content, dtype, len(content) // np.dtype(dtype).itemsize)

    def stream(self, path: str) -> Stream:
        entry = self._entries[path.lower()]
        if entry.size < self._ole.minisectorcutoff:
            return Stream(content=self._ole.openstream(path).read())
        sector_bytes = self._ole.sectorsize
        runs: list[tuple[int, int]] = []
        sector = entry.isectStart
        missing = entry.size
        while missing > 0:
            place = np.searchsorted(self._run_ends, sector)
            if place >= len(self._run_ends) or len(runs) > len(self._run_ends):
                raise DtomoError(f"{self._location} is damaged: its stream {path} breaks off.")
            last = int(self._run_ends[place])
            length = min(missing, (last + 1 - sector) * sector_bytes)
            runs.append(((sector + 1) * sector_bytes, length))  # the header takes up one sector
            missing -= length
            sector = int(self._next_sector[last])
        return Stream(tuple(runs))
