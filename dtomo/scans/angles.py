"""The angle of each view, in degrees, from a list, a range or a file."""

import os
import re
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles
from dtomo.store import files
from dtomo.store.text import decode, number_rows
from dtomo.store.units import angle_unit

ONE_TURN_IN_RADIANS, TWO_TURNS_IN_RADIANS = 6.6, 13.0  # with some room
_RANGE = re.compile(r"\s*([+-]?[\d.]+(?:e[+-]?\d+)?)\s*:\s*([+-]?[\d.]+(?:e[+-]?\d+)?)\s*", re.IGNORECASE)
_ANGLE_WORD = re.compile(r"angle|theta|tilt|rot|phi|omega|deg|rad|winkel|°|θ", re.IGNORECASE)
_INDEX_TITLE = re.compile(r"i|n|no\.?|id|idx|index|frame|image|number", re.IGNORECASE)
LARGEST_FILE = 1 << 27


def is_range(angles: Any) -> bool:
    return isinstance(angles, str) and bool(_RANGE.fullmatch(angles))


def given_angles(angles: Any, views: int, endpoint: bool, column: int | None) -> Angles:
    """`angles` is START:STOP, a file's name, or numbers."""
    try:
        if is_range(angles):
            start, stop = map(float, angles.split(":"))
            return Angles(np.linspace(start, stop, views, endpoint=endpoint), None, f"--angles {angles}")
        if not isinstance(angles, str | os.PathLike):
            return Angles(np.array(angles, np.float64).ravel(), None, "angles")
    except (TypeError, ValueError) as error:
        raise DtomoError(f"angles must be numbers, START:STOP or a file: {error}.") from error
    return read_angles(files.absolute(angles), column)


def read_angles(location: str, column: int | None = None) -> Angles:
    name = os.path.basename(location)
    if not files.exists(location) or files.is_folder(location):
        raise DtomoError(f"There is no file of angles at {location}. --angles takes a file or START:STOP.")
    with files.filesystem(location).open(location, "rb") as file:
        if file.read(6) == b"\x93NUMPY":
            file.seek(0)
            return Angles(np.load(file).astype(np.float64).ravel(), None, name)
        file.seek(0)
        words, rows = number_rows(decode(file.read(LARGEST_FILE), name), name)
    table, titles = np.array(rows), _titles(words, len(rows[0]))
    if len(table) == 1 and column is None:
        table = table.T
    if column is not None and not 0 <= column < table.shape[1]:
        raise DtomoError(f"--angle-column is {column}, but {name} has the columns 0 to {table.shape[1] - 1}.")
    column = _angle_column(table, titles, name) if column is None else column
    if titles and _INDEX_TITLE.fullmatch(titles[column].strip('" ')) and (np.diff(table[:, column]) == 1).all():
        raise DtomoError(
            f"{name} holds only the column {titles[column]!r}, which counts the images and gives no angles."
        )
    unit = angle_unit(titles[column]) if titles and table.shape[1] > 1 else None
    by_format = "deg" if name.lower().endswith((".tlt", ".rawtlt")) else None
    return Angles(table[:, column], unit or angle_unit(" ".join(words)) or by_format, name)


def _titles(words: list[str], count: int) -> list[str]:
    """The last line above the table that names as many columns as there are."""
    for line in reversed(words):
        for separator in (r"\t", ";", ",", r"\|", r"\s{2,}", r"\s+(?![(\[])"):
            if len(cells := re.split(separator, line.strip("#% \t,;"))) == count:
                return cells
    return []


def _angle_column(table: np.ndarray, titles: list[str], name: str) -> int:
    named = [k for k, title in enumerate(titles) if _ANGLE_WORD.search(title)]
    candidates = named or list(range(table.shape[1]))
    candidates = [k for k in candidates if np.ptp(table[:, k]) != 0] or candidates[-1:]
    first = table[:, candidates[0]]
    if len(candidates) > 1 and (np.diff(first) == 1).all() and first[0] == int(first[0]):  # an index
        candidates = candidates[1:]
    if len(candidates) > 1:
        shown = ", ".join(f"{k} ({table[0, k]:g} to {table[-1, k]:g})" for k in candidates[:6])
        raise DtomoError(f"{name} has several columns that could be the angles: {shown}. Pick one with --angle-column.")
    return candidates[0]


def in_degrees(angles: Angles, unit: str | None) -> tuple[np.ndarray, list[str]]:
    """The values, and notes on how their unit was chosen."""
    values, origin = angles.values, angles.origin
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        kind = "NaN" if np.isnan(values[bad[0]]) else "infinite"
        raise DtomoError(f"Angle {bad[0]} of {origin} is {kind}. Mend it, or give the angles with --angles.")
    span, why = float(np.ptp(values)), "as given" if unit else "as the file says"
    if len(values) > 1 and span == 0:
        raise DtomoError(f"All {len(values)} angles of {origin} are {values[0]:g}. Give the real ones with --angles.")
    warnings = []
    if unit is None and angles.unit == "deg" and len(values) > 1 and span <= ONE_TURN_IN_RADIANS:
        warnings = [f"Warning: The angles span only {span:.3g}°. If they are radians, say --angle-unit rad."]
    unit = unit or angles.unit
    if unit is None:
        if ONE_TURN_IN_RADIANS < span < TWO_TURNS_IN_RADIANS:
            raise DtomoError(
                f"The angles of {origin} span {span:.3g}, which could be degrees or radians. "
                "Say which with --angle-unit deg or --angle-unit rad."
            )
        unit, why = "rad" if 0 < span <= ONE_TURN_IN_RADIANS else "deg", f"since they span {span:.4g}"
    word = "degrees" if unit == "deg" else "radians"
    return values if unit == "deg" else np.degrees(values), [f"Angles: {origin}, taken as {word} {why}.", *warnings]


def check_count(angles: Angles, views: int, images: str) -> None:
    count = len(angles.values)
    if count == views:
        return
    remedy = "Give one angle for each image with --angles."
    if count > views:
        first = _likely_first(angles.values, views)
        remedy = f"Pick the matching ones, as in --angle-rows {first}:{first + views}."
    raise DtomoError(f"{angles.origin} has {count} angles but {images} has {views} images. {remedy}")


def _likely_first(values: np.ndarray, views: int) -> int:
    """Flats and darks are taken standing still, so the views are the stretch that moves most, and most evenly."""
    steps, spare = np.nan_to_num(np.diff(values)), len(values) - views
    uneven = np.concatenate([[0], np.cumsum(abs(steps - np.median(steps)) > 0.3 * abs(np.median(steps)))])
    faults = uneven[views - 1 :] - uneven[: spare + 1]
    best = np.flatnonzero(faults == faults.min())
    return int(best[np.argmin(abs(best - spare // 2))])
