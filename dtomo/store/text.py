"""Numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from itertools import compress
from typing import Literal, NamedTuple

from dtomo.errors import DtomoError

Pairs = Literal["decimals", "columns", "ambiguous"]  # what a line such as 3,5 is taken for

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFFED_BYTES = 400
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")

_NUMBER = re.compile(r"[+-]?(\d+([.]\d*)?|[.]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"(#|%|//).*")
# What may stand before a line's numbers: a count such as "12: ", or the name of an image file.
_LABEL = re.compile(r"""^\s*(\d+:(?=\s)|["']?[^,;\t]*\.(tiff?|png|edf|mrc)["']?\s*[,;:]?)""", re.IGNORECASE)
_UNIT = re.compile(r"(?<=[\d.])\s*(°|º|deg(rees?)?\b|rad(ians?)?\b)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})*(?!(?P=mark))[.,]\d+")
# What programs and people write for a value that they lack. A spreadsheet's would pass for a comment.
_MISSING = re.compile(r"n/?a|n\.a\.|null|none|nil|missing|\?|#(n/a|nv|div/0!|value!|ref!|num!|name\?)", re.IGNORECASE)
_EMPTY_CELL = '""'  # as a table of one column has it
_QUOTED = re.compile(r'"[^"]*"')
_QUOTE = re.compile(r"""["']""")
_BRACKET = re.compile(r"[\[\]()]")
_SEPARATORS = re.compile(r"[\s,;|]+")
# A first cell that is a number but for at most one stray character, such as 12x.
_NEARLY_A_NUMBER = re.compile(r"[+-]?[.,]?\d+([.,]\d+)?\S?\s*([,;\t|]|$)")
# Spreadsheets may write −5 as (5), and dropping the brackets would lose the sign.
_BRACKETED_NUMBER = re.compile(r"(^|[,;\t]) *\"?\([\d.,]+\)")

_QUOTED_DECIMAL_COMMA = re.compile(r'"\s*([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)\s*"')
# No decimal sign: a comma without a digit after it, one after other text, or two in one number.
_SEPARATING_COMMA = re.compile(r",(\D|$)|(^|[^\d+\-\s;]),|,\d*,")
# What follows a comma, and would be no whole number: a leading zero, seven digits, or an exponent.
_ONLY_A_FRACTION = re.compile(r"0\d|\d{7}|\d+[eE]")

_MOST_COLUMNS = 3  # longer lines with a shorter last one are a single list


class Table(NamedTuple):
    words: list[str]  # the lines above the numbers, and the unit in their first line if there is one
    rows: list[list[float]]


class _Line(NamedTuple):
    number: int  # from 1, as an editor counts
    text: str


def decode(content: bytes, name: str) -> str:
    """The text of a file. Only digits and a few words matter in ours, which read alike in all 8-bit code pages."""
    try:
        text = content.decode(_encoding_of(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "")  # byte order marks, which joined files have in the middle too
    text = text.rstrip("\x1a\0")  # the end of a file under DOS, and padding
    if _CONTROL_CHARACTER.search(text):
        raise DtomoError(f"{name} is not a text file.")
    return text


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without its mark has a zero in every other byte.
    head = content[:_SNIFFED_BYTES]
    if head.count(0) <= len(head) // 4:
        return "utf-8"
    if head[1::2].count(0) > head[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def number_rows(text: str, name: str, pairs: Pairs = "decimals") -> Table:
    """The lines of words above a table, and the table. Comments, blank lines and words below it are dropped.

    `pairs` says what lines such as 3,5 are taken for where nothing in the file tells.
    """
    words: list[str] = []
    lines: list[_Line] = []
    suspect: _Line | None = None  # a line of words that is a fault if numbers follow
    as_written = _normalized(text).splitlines()
    separator = _separator_of(as_written)
    as_written = _without_grouping(as_written, separator)
    of_numbers = _without_text_columns(as_written, separator, name)
    if separator == "," and of_numbers != as_written:  # commas set the text apart, and so the numbers too
        pairs = "columns"
    for number, whole in enumerate(of_numbers, 1):
        this_line = _Line(number, whole)
        content = _LABEL.sub("", _COMMENT.sub("", whole))
        bare = _QUOTE.sub("", _without_units_and_brackets(content)).strip()
        cells = _cells_of(bare)
        is_numbers = bool(cells) and all(_NUMBER.fullmatch(cell) for cell in cells)
        is_mistyped = not is_numbers and bool(_NEARLY_A_NUMBER.match(bare))

        if _lacks_a_value(whole):
            raise DtomoError(f"Line {number} of {name} lacks a value: {whole.strip()[:60]!r}.")
        if (is_numbers and suspect) or (is_mistyped and lines) or _BRACKETED_NUMBER.search(content):
            fault = suspect or this_line
            raise DtomoError(f"Line {fault.number} of {name} is not plain numbers: {fault.text.strip()[:60]!r}.")
        if is_numbers:
            if not lines and (unit := _UNIT.search(content)):
                words.append(unit.group())
            lines.append(_Line(number, content))
        elif lines:  # below the table, unless more numbers follow
            if (cells or whole.strip() == _EMPTY_CELL) and not suspect:
                suspect = this_line
        elif whole.strip():  # above the table
            words.append(whole.strip())
            suspect = this_line if is_mistyped or whole.strip() == _EMPTY_CELL else None

    if not lines:
        raise DtomoError(f"{name} holds no lines of numbers.")
    rows = _parsed([line.text for line in lines], name, pairs)
    return Table(words, _rectangular(rows, lines, name))


def _normalized(text: str) -> str:
    """The text with plain characters in place of those that word processors put in."""
    text = text.replace("º", "°")  # an ordinal sign typed for a degree, which NFKC would turn into the letter o
    text = unicodedata.normalize("NFKC", text)
    text = text.replace("\u2212", "-")  # the true minus
    return text.replace("\u200b", "")  # the space without width


def _without_units_and_brackets(line: str) -> str:
    return _BRACKET.sub("", _UNIT.sub("", line))


def _cells_of(line: str) -> list[str]:
    return [cell for cell in _SEPARATORS.split(line) if cell]


def _lacks_a_value(line: str) -> bool:
    """Whether a line of the table lacks a value. It must not pass for a title, or for a remark below the table."""
    cells = _cells_of(line)
    others = [cell for cell in cells if not _MISSING.fullmatch(cell.strip('"'))]
    return len(others) < len(cells) and all(map(_holds_numbers, others))


def _without_grouping(lines: list[str], separator: str | None) -> list[str]:
    """If a cell such as "1,234.5" or 1.234,5 shows which sign groups thousands, it does so in the whole table."""
    cell = _QUOTED
    if separator not in (None, ","):
        cell = re.compile(f"[^{separator}]+")
    groupings = (_GROUPED.fullmatch(found.strip('" ')) for line in lines for found in cell.findall(line))
    # A space may as well lie between two numbers.
    mark = next((grouping["mark"] for grouping in groupings if grouping and grouping["mark"] != " "), None)
    if mark is None:
        return lines
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d+)?")

    def plain(found: re.Match[str]) -> str:
        number = found[0].strip('" ')
        return found[0].replace(mark, "") if grouped.fullmatch(number) else found[0]

    return [cell.sub(plain, line) for line in lines]


def _without_text_columns(lines: list[str], separator: str | None, name: str) -> list[str]:
    """Drops the columns, such as remarks, in which no line has a number. In the others, no cell may be empty."""
    if separator is None or max(map(len, lines)) > csv.field_size_limit():
        return lines
    rows = [_csv_cells(line, separator) for line in lines]
    has_numbers = _columns_with_numbers(rows)
    for number, row in enumerate(rows, 1):
        cells = list(compress(row, has_numbers)) if len(row) == len(has_numbers) else []
        is_remark = bool(_COMMENT.match(lines[number - 1].lstrip()))
        if not is_remark and any(map(_holds_numbers, cells)) and not all(cell.strip() for cell in cells):
            raise DtomoError(f"Line {number} of {name} lacks a value: {lines[number - 1].strip()[:60]!r}.")
    if all(has_numbers):
        return lines
    return [_rejoined(row, has_numbers, separator) for row in rows]


def _separator_of(lines: list[str]) -> str | None:
    """The one sign that separates the cells of the whole table, if it is no space.

    A comma may be a decimal sign, so it counts only where the lines of the table have none of the others.
    """
    with_digits = [_QUOTED.sub("0", _COMMENT.sub("", line)) for line in lines if re.search(r"\d", line)]
    for separator in "\t;|,":
        if 2 * sum(separator in line.strip() for line in with_digits) > len(with_digits):
            return separator
    return None


def _csv_cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _columns_with_numbers(rows: list[list[str]]) -> list[bool]:
    """For each column, whether any row has a number there. Empty unless the rows with numbers make a table."""
    table = []
    for row in rows:
        is_number = [_holds_numbers(cell) for cell in row]
        if len(row) > 1 and any(is_number):
            table.append(is_number)
    widths = {len(row) for row in table}
    if len(table) < 2 or len(widths) > 1:
        return []
    return [any(column) for column in zip(*table, strict=True)]


def _holds_numbers(cell: str) -> bool:
    """Whether a cell holds only numbers, units and brackets. One with more is text, which may be dropped."""
    parts = _cells_of(_QUOTE.sub("", _without_units_and_brackets(_COMMENT.sub("", cell))))
    return bool(parts) and all(_NUMBER.fullmatch(part) for part in parts)


def number_in(text: str) -> float | None:
    """A single number, with either decimal sign. If it has both signs, the first one groups thousands."""
    text = _normalized(text).strip()
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["mark"], "")
    text = text.replace(",", ".")
    return _float(text) if _NUMBER.fullmatch(text) else None


def _float(number: str) -> float:
    return float(re.sub(r"[dD]", "e", number))  # Fortran writes its exponents with a D


def _rejoined(row: list[str], kept: list[bool], separator: str) -> str:
    """A row as a line again. One that is as wide as the table keeps only the `kept` columns."""
    cells = [f'"{cell}"' if separator in cell else cell for cell in row]
    if len(cells) == len(kept):
        return separator.join(compress(cells, kept))
    return separator.join(cells)


def _parsed(lines: list[str], name: str, pairs: Pairs) -> list[list[float]]:
    lines = [_numbers_and_separators(line) for line in lines]
    body = "\n".join(lines)
    if _has_decimal_commas(lines, name, pairs):
        lines = [line.replace(",", ".") for line in lines]
    elif re.search(r"[;\t]", body) and re.search(r"\d,\d", body):
        raise DtomoError(f"{name} mixes decimal commas with decimal points. Save it with one kind.")
    try:
        return [[_float(cell) for cell in _cells_of(line)] for line in lines]
    except ValueError as error:
        raise DtomoError(f"{name} has a number with two decimal signs ({error}). Save it without grouping.") from None


def _numbers_and_separators(line: str) -> str:
    line = _without_units_and_brackets(line).strip()
    line = _QUOTED_DECIMAL_COMMA.sub(r"\1.\2", line)  # before the quotes go, which tell that "3,5" is one number
    return _QUOTE.sub("", line).strip(" \t,;|")


def _has_decimal_commas(lines: list[str], name: str, pairs: Pairs) -> bool:
    """A comma is a decimal sign if something else separates, or if the digits around it say so."""
    body = "\n".join(lines)
    if "," not in body or "." in body or _SEPARATING_COMMA.search(body):
        return False
    if re.search(r"[;\t |]", body):
        return True
    return _are_decimals(lines, name, pairs)


def _are_decimals(lines: list[str], name: str, pairs: Pairs) -> bool:
    """Whether lines of digits with one comma each are one column, and not two of whole numbers."""
    halves = [line.split(",") for line in lines]
    if any(len(pair) != 2 for pair in halves):
        return True
    before_comma = [before for before, _ in halves]
    after_comma = [after for _, after in halves]
    if "-0" in before_comma or any(_ONLY_A_FRACTION.match(after) for after in after_comma):
        return True
    if pairs == "columns":
        return False
    if pairs == "decimals":
        values = [float(after) for after in after_comma]
        if not _counts_up(before_comma) or len(set(values)) == 1:
            return True
        # 0,0 1,2 2,4 is an index and a value, or 0.0 1.2 2.4. Only the first keeps rising beyond one digit.
        if values in (sorted(values), sorted(values, reverse=True)):
            return False
        if len(set(values)) < len(values):
            return True
    example = lines[1] if len(lines) > 1 else lines[0]  # the first is often 0,0, which shows little
    raise DtomoError(
        f"{name} is ambiguous: {example!r} may be one number with a decimal comma, or two whole numbers. "
        "Save it with decimal points, or with semicolons between the columns."
    )


def _counts_up(cells: list[str]) -> bool:
    """Whether three or more cells are an index, from 0 or from 1."""
    if len(cells) < 3:
        return False
    from_zero = [str(k) for k in range(len(cells))]
    from_one = [str(k + 1) for k in range(len(cells))]
    return cells in (from_zero, from_one)


def _rectangular(rows: list[list[float]], lines: list[_Line], name: str) -> list[list[float]]:
    if _is_wrapped_list(rows):
        return [[value for row in rows for value in row]]
    width = len(rows[-1])
    for row, line in zip(rows, lines, strict=True):
        if len(row) != width:
            raise DtomoError(
                f"Line {line.number} of {name} holds {len(row)} numbers, but line {lines[-1].number} holds {width}."
            )
    return rows


def _is_wrapped_list(rows: list[list[float]]) -> bool:
    """One list, wrapped over several lines: they are long, and the last is shorter than the first."""
    *full_rows, last_row = rows
    if not full_rows:
        return False
    return all(len(row) > _MOST_COLUMNS for row in full_rows) and len(last_row) < len(full_rows[0])
