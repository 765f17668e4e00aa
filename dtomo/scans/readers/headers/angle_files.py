"""A file of angles: .npy, or a table of text in which the angles' column has to be found."""

import io
import re
from posixpath import basename

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles
from dtomo.scans.readers.headers.header_text import HeaderText
from dtomo.scans.readers.headers.mdoc import tilts_in
from dtomo.store import files
from dtomo.store.ranged_files import open_to_read_through
from dtomo.store.text import decode, number_in, number_rows
from dtomo.store.units import angle_unit

LARGEST_FILE = 1 << 27  # bytes
_NPY_MAGIC = b"\x93NUMPY"
_ANGLE_WORD = re.compile(r"angle|theta|tilt|rot|phi|omega|deg|rad|winkel|°|θ", re.IGNORECASE)
_INDEX_TITLE = re.compile(r"i|n|no\.?|id|idx|index|frame|image|number", re.IGNORECASE)
_NIKONS_TITLES = re.compile(r"""["']?\bProjection\W{1,40}Angle""", re.IGNORECASE)
# The last is any space that does not come before a unit in brackets.
_TITLE_SEPARATORS = (r"\t", ";", ",", r"\|", r"\s{2,}", r"\s+(?![(\[])")

ANGLE_TITLES = {".pcp": "RotPos", ".pcj": "RS"}
_IMAGE_TITLE = re.compile(r"img[ _]?nr", re.IGNORECASE)


def read_angles(location: str, column: int | None = None) -> Angles:
    name = basename(location)
    if not files.exists(location) or files.is_folder(location):
        raise DtomoError(f"There is no file of angles at {location}. --angles takes a file or START:STOP.")
    with open_to_read_through(location) as file:
        content = file.read(LARGEST_FILE)
    if content.startswith(_NPY_MAGIC):
        return _angles_in_npy(content, name)
    text = decode(content, name)
    if column is None and (angles := _angles_of_an_instrument(text, name)):
        return angles
    return _angles_in_table(_from_its_titles(text), name, column)


def _angles_in_npy(content: bytes, name: str) -> Angles:
    try:
        return Angles(np.load(io.BytesIO(content)).astype(np.float64).ravel(), None, name)
    except Exception as error:  # NumPy has many ways of failing on a damaged header
        raise DtomoError(f"Cannot read {name} as an array of angles: {error}") from error


def _angles_of_an_instrument(text: str, name: str) -> Angles | None:
    """If the text is an .mdoc, or a table of a phoenix scanner."""
    if re.search(r"\[\s*ZValue\s*=", text, re.IGNORECASE):
        return tilts_in(HeaderText(name, text))
    for title in ANGLE_TITLES.values():
        if by_image := column_by_image(text, title, name):
            return Angles(np.array([by_image[image] for image in sorted(by_image)]), "deg", f"{title} in {name}")
    return None


def _from_its_titles(text: str) -> str:
    """Nikon's _ctdata.txt has a small table of settings above that of the angles."""
    titles = _NIKONS_TITLES.search(text)
    if titles is None:
        return text
    return "\n" * text.count("\n", 0, titles.start()) + text[titles.start() :]  # so that lines keep their numbers


def _angles_in_table(text: str, name: str, column: int | None) -> Angles:
    heading, rows = number_rows(text, name)
    table = np.array(rows)
    titles = _titles(heading, len(rows[0]))
    if column is None:
        if len(table) == 1:  # all angles on one line
            table = table.T
            titles = []
        column = _angle_column(table, titles, name)
    elif not 0 <= column < table.shape[1]:
        raise DtomoError(f"--angle-column is {column}, but {name} has the columns 0 to {table.shape[1] - 1}.")

    values = table[:, column]
    if titles and _INDEX_TITLE.fullmatch(titles[column].strip('" ')) and _rises_by_one(values):
        raise DtomoError(
            f"{name} holds only the column {titles[column]!r}, which counts the images and gives no angles."
        )

    unit = None
    if titles and table.shape[1] > 1:
        unit = angle_unit(titles[column])
    if unit is None:
        unit = angle_unit(" ".join(heading))
    if unit is None and name.lower().endswith((".tlt", ".rawtlt", ".ang")):
        unit = "deg"
    return Angles(values, unit, name)


def _titles(heading: list[str], count: int) -> list[str]:
    """The last line above the table that names as many columns as there are."""
    for line in reversed(heading):
        for separator in _TITLE_SEPARATORS:
            cells = re.split(separator, line.strip("#% \t,;"))
            if len(cells) == count:
                return cells
    return []


def _rises_by_one(values: np.ndarray) -> bool:
    return bool((np.diff(values) == 1).all())


def _angle_column(table: np.ndarray, titles: list[str], name: str) -> int:
    """The column that is titled like an angle, or else the one that is neither constant nor an index."""
    candidates = [column for column, title in enumerate(titles) if _ANGLE_WORD.search(title)]
    if not candidates:
        candidates = list(range(table.shape[1]))
    varying = [column for column in candidates if np.ptp(table[:, column]) != 0]
    if not varying:
        return candidates[-1]

    first = table[:, varying[0]]
    if len(varying) > 1 and _rises_by_one(first) and first[0] == int(first[0]):  # an index
        varying = varying[1:]
    if len(varying) > 1:
        shown = ", ".join(f"{column} ({table[0, column]:g} to {table[-1, column]:g})" for column in varying[:6])
        raise DtomoError(f"{name} has several columns that could be the angles: {shown}. Pick one with --angle-column.")
    return varying[0]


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
