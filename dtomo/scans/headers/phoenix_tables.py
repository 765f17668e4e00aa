"""The tables of a phoenix scanner, with a line for each image: the .pcp of what was measured, and the planned .pcj."""

import re

from dtomo.errors import DtomoError
from dtomo.store.text import number_in

ANGLE_TITLES = {".pcp": "RotPos", ".pcj": "RS"}
IMAGE_TITLE = "imgnr"


def column_by_image(text: str, title: str, name: str) -> dict[int, float]:
    """Empty if no column has that title. An image that was taken again has its last value."""
    values: dict[int, float] = {}
    titles: list[str] = []
    separator = ""
    for number, line in enumerate(text.splitlines(), 1):
        if IMAGE_TITLE in line.lower():
            separator = _separator_in(line)
            titles = _cells(line.lower(), separator)
        elif title.lower() in titles and IMAGE_TITLE in titles:
            cells = dict(zip(titles, _cells(line, separator), strict=False))
            image = number_in(cells.get(IMAGE_TITLE, ""))
            if image is None or not image.is_integer():  # a remark, or an empty line
                continue
            value = number_in(cells.get(title.lower(), ""))
            if value is None:
                raise DtomoError(f"Line {number} of {name} has no number under {title}: {line.strip()[:60]!r}.")
            values[int(image)] = value
    return values


def _separator_in(titles: str) -> str:
    """The scanner writes tabs, and a spreadsheet may have saved the table again."""
    for separator in ";,|":
        if separator in titles.lstrip("; "):  # the line of titles may begin with a semicolon
            return re.escape(separator)
    return r"\s+"


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip("\"' ") for cell in re.split(separator, line.strip().lstrip(";# "))]
