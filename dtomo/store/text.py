"""Numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from itertools import compress
from typing import Literal

from dtomo.errors import DtomoError

Pairs = Literal["decimals", "columns", "ambiguous"]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.]?\d*|[.]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)
_LABEL = re.compile(
    r"""^\s*(\d+:(?=\s)|["']?[^,;\t]*\.(tiff?|png|edf|mrc)["']?\s*[,;:]?)""", re.IGNORECASE
)  # of a line
_UNIT = re.compile(r"(?<=[\d.])\s*(°|º|deg(rees?)?\b|rad(ians?)?\b)", re.IGNORECASE)


def decode(content: bytes, name: str) -> str:
    """Only digits and a few words matter in our files, and those read alike in all the 8-bit code pages."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise DtomoError(f"{name} is not a text file.")
    return text


def number_rows(text: str, name: str, pairs: Pairs = "decimals") -> tuple[list[str], list[list[float]]]:
    """The lines of words above a table, and the table. Comments, blank lines and words below it are dropped.

    `pairs` says what lines such as 3,5 are taken for where nothing in the file tells.
    """
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-").replace("\u200b", "")
    words: list[str] = []
    lines: list[tuple[int, str]] = []
    suspect = None  # a line of words that is a fault if numbers follow
    for number, whole in enumerate(_without_text_columns(text.splitlines()), 1):
        line = _LABEL.sub("", re.sub(r"(#|%|//).*", "", whole))
        bare = re.sub(r"""["'\[\]()]""", "", _UNIT.sub("", line)).strip()
        cells = [cell for cell in re.split(r"[\s,;|]+", bare) if cell]
        is_numbers = bool(cells) and all(_NUMBER.fullmatch(cell) for cell in cells)
        looks_like_data = bool(re.match(r"[+-]?[.,]?\d+([.,]\d+)?\S?\s*([,;\t|]|$)", bare)) and not is_numbers
        if (is_numbers and suspect) or (looks_like_data and lines) or re.search(r"(^|[,;\t])\s*\"?\([\d.,]+\)", line):
            at, content = suspect or (number, whole)
            raise DtomoError(f"Line {at} of {name} is not plain numbers: {content.strip()[:60]!r}.")
        if is_numbers:
            lines.append((number, line))
            words += [match[0] for match in _UNIT.finditer(line)][: len(lines) == 1]
        elif lines:
            suspect = suspect or ((number, whole) if cells else None)
        elif whole.strip():
            words.append(whole.strip())
            suspect = (number, whole) if looks_like_data else None
    if not lines:
        raise DtomoError(f"{name} holds no lines of numbers.")
    rows = _split([line for _, line in lines], name, pairs)
    return words, _rectangular(rows, [number for number, _ in lines], name)


def _without_text_columns(lines: list[str]) -> list[str]:
    """Drops the columns, such as remarks, in which no line has a number."""
    for separator in "\t;,":
        if max(map(len, lines), default=0) > csv.field_size_limit():
            break
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]
        numeric = [
            [bool(_NUMBER.fullmatch(_UNIT.sub("", cell).strip().replace(",", "."))) for cell in row] for row in rows
        ]
        data = [flags for flags in numeric if any(flags) and len(flags) > 1]
        if len(data) < 2 or len({len(flags) for flags in data}) > 1:
            continue
        kept = [any(column) for column in zip(*data, strict=True)]
        if not all(kept):
            quoted = ([f'"{cell}"' if separator in cell else cell for cell in row] for row in rows)
            return [separator.join(compress(row, kept) if len(row) == len(kept) else row) for row in quoted]
    return lines


def _split(lines: list[str], name: str, pairs: Pairs) -> list[list[float]]:
    """A comma is a decimal sign if something else separates, or if the digits around it say so."""
    lines = [re.sub(r"[\[\]()]", "", _UNIT.sub("", line)).strip() for line in lines]
    lines = [re.sub(r'"\s*([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)\s*"', r"\1.\2", line) for line in lines]
    lines = [re.sub(r"""["']""", "", line).strip(" \t,;|") for line in lines]
    body = "\n".join(lines)
    decimal_comma = "," in body and "." not in body and not re.search(r",(\D|$)|(^|[^\d+\-\s;]),|,\d*,", body)
    if decimal_comma and not re.search(r"[;\t |]", body):
        decimal_comma = _are_decimals(lines, name, pairs)
    if decimal_comma:
        lines = [line.replace(",", ".") for line in lines]
    elif re.search(r"[;\t]", body) and re.search(r"\d,\d", body):
        raise DtomoError(f"{name} mixes decimal commas with decimal points. Save it with one kind.")
    return [[float(re.sub(r"[dD]", "e", cell)) for cell in re.split(r"[\s,;|]+", line) if cell] for line in lines]


def _are_decimals(lines: list[str], name: str, pairs: Pairs) -> bool:
    """Whether lines of digits with one comma each are one column, and not two of whole numbers."""
    cells = [line.split(",") for line in lines]
    if any(len(pair) != 2 or re.match(r"0\d|\d{7}|\d+[eE]", pair[1]) or pair[0] == "-0" for pair in cells):
        return True
    if pairs == "columns":
        return False
    if pairs == "decimals":
        values = [float(pair[1]) for pair in cells]
        if not _counts_up([pair[0] for pair in cells]) or len(set(values)) == 1:
            return True
        # 0,0 1,2 2,4 is an index and a value, or 0.0 1.2 2.4. Only the first keeps rising beyond one digit.
        if values in (sorted(values), sorted(values, reverse=True)):
            return False
        if len(set(values)) < len(values):
            return True
    raise DtomoError(
        f"{name} is ambiguous: {lines[:2][-1]!r} may be one number with a decimal comma, or two whole numbers. "
        "Save it with decimal points, or with semicolons between the columns."
    )


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _rectangular(rows: list[list[float]], numbers: list[int], name: str) -> list[list[float]]:
    if len(rows) > 1 and len(rows[0]) > 3 and all(len(row) > 3 for row in rows[:-1]) and len(rows[-1]) < len(rows[0]):
        return [[value for row in rows for value in row]]  # one list, wrapped over several lines
    for row, number in zip(rows, numbers, strict=True):
        if len(row) != len(rows[-1]):
            raise DtomoError(
                f"Line {number} of {name} holds {len(row)} numbers, but line {numbers[-1]} holds {len(rows[-1])}."
            )
    return rows
