"""Matrix Market files, which are checked before SciPy reads them.

SciPy's reader stops a number at a character that it does not expect, and skips the rest of a line. So it would take
both 1,5 and 1.0-100 for 1. It also makes room for all that a header claims.
"""

import io
import re
from collections import Counter
from collections.abc import Iterator
from math import prod

import numpy as np
import scipy.io

from dtomo.errors import DtomoError
from dtomo.operators.clean_matrices import SparseMatrix

MARK = "%%MatrixMarket"
BLOCK_BYTES = 1 << 22

# Lines are checked with 1 for every digit but 0, which leaves few different ones.
_ONES = bytes.maketrans(b"23456789\t\r", b"11111111  ")
_ALL_ONES = bytes.maketrans(b"023456789\t\r", b"111111111  ")
_INDEX = rb"\+?\d+"
_WHOLE = rb"[+-]?\d+(\.0*)?"
_REAL = rb"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)"
_VALUES = {b"pattern": [], b"integer": [_WHOLE], b"unsigned-integer": [_WHOLE], b"complex": [_REAL, _REAL]}
_COMMENTS = re.compile(rb"(?:[ \t\r]*+(?:%[^\n]*+)?\n)*+")


def tidied(text: str) -> bytes:
    """The text with the banner, the line ends and the spaces that SciPy's reader wants."""
    text = MARK + text.lstrip()[len(MARK) :]
    text = re.sub(r"\r\n?", "\n", text)
    return text.replace("\N{NO-BREAK SPACE}", " ").encode()


def read_market(text: bytes, location: str) -> np.ndarray | SparseMatrix:
    text = text.rstrip() + b"\n"
    banner = text[: text.index(b"\n")].lower().split()
    if len(banner) < 4:
        raise DtomoError(f"The first line of {location} must be like '{MARK} matrix coordinate real general'.")
    _, kind, layout, field, *symmetry = banner
    axes = 1 if kind == b"vector" else 2
    is_sparse = layout == b"coordinate"

    comments = _COMMENTS.match(text)
    assert comments is not None  # it matches nothing too
    size_line = text[comments.end() : text.find(b"\n", comments.end()) + 1]
    size_pattern = _line_of([rb"\d{1,18}"] * (axes + is_sparse))
    if not size_pattern.fullmatch(size_line.strip()):
        raise _bad_line(text, comments.end(), location, f"{axes + is_sparse} whole numbers for its size")
    sizes = [int(size) for size in size_line.split()]

    numbers = [_INDEX] * (axes * is_sparse) + _VALUES.get(field, [_REAL])
    entries = _count_entries(text, comments.end() + len(size_line), numbers, location)
    claimed = sizes[-1] if is_sparse else prod(sizes)
    if not is_sparse and symmetry not in ([], [b"general"]):  # one triangle, whose diagonal is left out if it is zero
        claimed = sizes[0] * (sizes[0] + (-1 if symmetry == [b"skew-symmetric"] else 1)) // 2
        if sizes[0] != sizes[-1]:
            raise DtomoError(f"{location} is said to be symmetric, but its shape is {tuple(sizes)}.")
    if entries != claimed:
        raise DtomoError(f"{location} claims {claimed:,} entries, and holds {entries:,}. Was it cut short?")
    if not is_sparse and not entries:
        raise DtomoError(f"{location} holds no values.")
    return scipy.io.mmread(io.BytesIO(text))


def _line_of(numbers: list[bytes]) -> re.Pattern[bytes]:
    return re.compile(rb"\s+".join(numbers), re.IGNORECASE)


def _count_entries(text: bytes, start: int, numbers: list[bytes], location: str) -> int:
    """Each line from `start` on must be empty, or hold just these `numbers`."""
    pattern = _line_of(numbers)
    table = _ONES if _WHOLE in numbers else _ALL_ONES  # only a whole number's zeros matter
    entries = 0
    for offset, block in _blocks(text, start):
        lines = block.translate(table).split(b"\n")
        for line, count in Counter(lines).items():
            if not line.strip():
                continue
            if not pattern.fullmatch(line.strip()):
                before = sum(len(earlier) + 1 for earlier in lines[: lines.index(line)])
                kind = "whole numbers" if _WHOLE in numbers else "plain numbers"
                raise _bad_line(text, offset + before, location, f"{len(numbers)} {kind}")
            entries += count
    return entries


def _blocks(text: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines, each with its offset."""
    while start < len(text):
        stop = text.index(b"\n", min(start + BLOCK_BYTES, len(text) - 1)) + 1
        yield start, text[start:stop]
        start = stop


def _bad_line(text: bytes, start: int, location: str, wanted: str) -> DtomoError:
    number = text.count(b"\n", 0, start) + 1
    line = text[start : start + 60].partition(b"\n")[0].decode("latin-1").strip()
    return DtomoError(f"Line {number} of {location} holds {line!r}, where Matrix Market wants {wanted}.")
