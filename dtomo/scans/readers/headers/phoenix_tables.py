"""The tables of a phoenix scanner, with a line for each image: the .pcp of what was measured, and the planned .pcj."""

import re

from dtomo.errors import DtomoError
from dtomo.store.text import number_in

ANGLE_TITLES = {".pcp": "RotPos", ".pcj": "RS"}
_IMAGE_TITLE = re.compile(r"img[ _]?nr", re.IGNORECASE)


def column_by_image(text: str, title: str, name: str) -> dict[int, float]:
    """Empty if no column has that title. An image that was taken again has its last value."""
    values: dict[int, float] = {}
    titles: list[str] = []
    separator = ""
    for number, line in enumerate(text.splitlines(), 1):
        if _IMAGE_TITLE.search(line):
            line = line.lstrip(";# ")  # the scanner begins the line of titles with a semicolon
            separator = next((sign for sign in "\t;,|" if sign in line), " ")
            titles = [re.sub(r"[\W_]", "", cell.lower()) for cell in line.split(separator) if cell]
        elif title.lower() in titles and "imgnr" in titles:
            cells = [cell.strip("\"' ") for cell in line.rstrip().split(separator)]
            if len(cells) > len(titles):  # then the empty ones only line the columns up
                cells = list(filter(None, cells))
            row = dict(zip(titles, cells, strict=False))
            image = number_in(row.get("imgnr", ""))
            if image is None or not image.is_integer():  # a remark, or an empty line
                continue
            value = number_in(row.get(title.lower(), ""))
            if value is None:
                raise DtomoError(f"Line {number} of {name} has no number under {title}: {line.strip()[:60]!r}.")
            values[int(image)] = value
    return values
