"""A file of angles: .npy, or a table of text in which the angles' column has to be found."""

import io
import re
from collections import defaultdict
from posixpath import basename

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.headers.header_text import HeaderText, text_at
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

LONGEST_LINE = 1000  # of a log
SHORTEST_LOG = 3  # different angles
MOST_LOGS = 12  # that are looked into
_LABELLED = re.compile(
    r"(?<![a-z])(?P<label>(angle|theta|omega|phi|rotation|rot|tilt)(_\w{1,12})?( ?[(\[]\w{1,8}[)\]])?)[ \t]*[:=][ \t]*"
    r"(?P<value>[^\s;|°\"']{1,40}?)(?=$|[\s;|°\"']|,\D|deg|rad) ?(?P<unit>°|deg\w*|rad\w*)?",
    re.IGNORECASE,
)
_OF_A_REFERENCE = re.compile(r"(?<![a-z])(flat|dark|open.?beam)s?(.?field)?(?![a-z])", re.IGNORECASE)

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
    """If the text is an .mdoc, a table of a phoenix scanner, or a log."""
    if re.search(r"\[\s*ZValue\s*=", text, re.IGNORECASE):
        return tilts_in(HeaderText(name, text))
    for title in ANGLE_TITLES.values():
        if by_image := column_by_image(text, title, name):
            return Angles(np.array([by_image[image] for image in sorted(by_image)]), "deg", f"{title} in {name}")
    return _angles_in_a_log(text, name)


def _angles_in_a_log(text: str, name: str) -> Angles | None:
    """Where line after line has the same word before a number, as in "Projection: 7  angle: 12.5"."""
    lines_by_label = defaultdict(list)
    for number, line in enumerate(text.splitlines(), 1):
        if len(line) <= LONGEST_LINE and not line.lstrip().startswith("#"):
            for found in _LABELLED.finditer(line):
                lines_by_label[" ".join(found["label"].lower().split())].append((number, line, found))
    entries = max(lines_by_label.values(), key=_count_of_values, default=[])
    if _count_of_values(entries) < SHORTEST_LOG:
        return None
    of_views = [entry for entry in entries if not _OF_A_REFERENCE.search(entry[1])]
    values = []
    for number, line, found in of_views or entries:
        value = number_in(found["value"].rstrip(",."))
        if value is None:
            raise DtomoError(f"Line {number} of {name} has no number after {found['label']!r}: {line.strip()[:80]!r}.")
        values.append(value)
    found = entries[0][2]
    return Angles(
        np.array(values), angle_unit(f"{found['label']} {found['unit'] or ''}"), f"{found['label']} in {name}"
    )


def _count_of_values(entries: list[tuple[int, str, re.Match[str]]]) -> int:
    return len({found["value"] for *_, found in entries})


def log_of_angles(folders: list[str], views: int) -> str | None:
    """The one log in the first of these folders that has any with an angle for each view."""
    for folder in folders:
        names = [name for name in listed(folder) if name.lower().endswith((".txt", ".log"))]
        fitting = [name for name in names[:MOST_LOGS] if _count_in_the_log(f"{folder}/{name}") == views]
        if fitting:
            return f"{folder}/{fitting[0]}" if len(fitting) == 1 else None
    return None


def _count_in_the_log(location: str) -> int:
    try:
        angles = _angles_in_a_log(text_at(location), basename(location))
    except (DtomoError, OSError):
        return 0
    return 0 if angles is None else len(angles.values)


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
