"""The text files in which instruments state their settings: lines of NAME=VALUE, under titles in square brackets."""

import math
import re
from collections import defaultdict
from posixpath import basename

from dtomo.errors import DtomoError
from dtomo.store.ranged_files import first_bytes
from dtomo.store.text import decode, number_in

LARGEST_HEADER = 1 << 26  # bytes
_TITLE = re.compile(r"\s*\[(.*)\]\s*([;#].*)?")
_REMARK = re.compile(r"\s(;|#|//).*")


def text_at(location: str) -> str:
    return decode(first_bytes(location, LARGEST_HEADER), location)


def plain_head(head: bytes) -> bytes:
    """The start of a file in lower case, without spaces and without the zeros of UTF-16, to look for words in."""
    return head.translate(None, b"\0 \t\xa0\xc2").lower()


def _key(name: str) -> str:
    """Versions of one program differ in capitals, spaces and the micro sign."""
    return re.sub("[µμ]", "u", "".join(name.split()).strip("\"'").lower())


class Section:
    """The values under one title."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._values: dict[str, str] = {}

    def add(self, name: str, value: str) -> None:
        self._values[_key(name)] = value.strip()

    def text(self, name: str) -> str:
        """Empty if it is not there."""
        return self._values.get(_key(name), "").strip("\"'")

    def word(self, name: str) -> str:
        """A choice such as ON, in capitals."""
        return _REMARK.sub("", self.text(name)).strip("\"' ").upper()

    def number(self, name: str, default: float | None = None) -> float:
        text = _REMARK.sub("", self.text(name)).strip("\"' ")
        if not text and default is not None:
            return default
        value = number_in(text)
        if value is None or not math.isfinite(value):
            raise DtomoError(f"{self.location} must give {name} as a number, not {text[:40]!r}.")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        value = self.number(name, default)
        if value <= 0:
            raise DtomoError(f"{self.location} gives {name} as {value:g}, but it must be above zero.")
        return value

    def count(self, name: str, default: int | None = None) -> int:
        value = self.positive(name, default)
        if value != int(value):
            raise DtomoError(f"{self.location} gives {name} as {value:g}, but it must be a whole number.")
        return int(value)

    def quoted(self, name: str) -> str:
        """A setting as a message shows it."""
        return f"{name}={self.text(name)}"


class HeaderText:
    """`header["Geometry"]` is that section, or an empty one. What stands above all titles has the title ""."""

    def __init__(self, location: str, text: str | None = None) -> None:
        self.location = location
        self.name = basename(location)
        self.titles: list[str] = []  # as they are written
        self._sections: dict[str, Section] = defaultdict(lambda: Section(location))
        section = self[""]
        for line in (text or text_at(location)).splitlines():
            if title := _TITLE.fullmatch(line):
                self.titles.append(title[1])
                section = self[title[1]]
            elif "=" in line:
                name, _, value = line.partition("=")
                section.add(name, value)

    def __getitem__(self, title: str) -> Section:
        return self._sections[_key(title)]
