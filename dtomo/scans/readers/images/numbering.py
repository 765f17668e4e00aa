"""What the numbers in the names of image files tell: their order, which count apart, and which are missing."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from posixpath import splitext

import numpy as np

from dtomo.scans.readers.beside import counting_order

MOST_MISSING_NAMED = 5
SHORTEST_SERIES = 3
MOST_REPEATS = 4  # of each view, where a last number counts them
ROUNDING = 0.15  # of a step, by which an angle in a name may be off
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?")


def without_numbers(name: str) -> str:
    return _NUMBER.sub("/", splitext(name)[0].lower())  # the one sign that no name holds


def in_order(names: list[str]) -> list[str]:
    """Sorted by their numbers, which may be angles."""
    names = sorted(names, key=counting_order)
    if len({without_numbers(name) for name in names}) != 1:
        return names
    return [name for *_, name in sorted(zip(*_values_by_place(names), names, strict=True))]


def _values_by_place(names: list[str]) -> list[list[float]]:
    """The first numbers of all names are read together, then all second ones, and so on."""
    numbers_of_names = [_NUMBER.findall(splitext(name)[0]) for name in names]
    return [_values_of(numbers) for numbers in zip(*numbers_of_names, strict=True)]


def _values_of(numbers: Sequence[str]) -> list[float]:
    """A dash is a minus if some lack it, and a dot is decimal if the number before it varies."""
    dashed = {number.startswith("-") for number in numbers}
    if len(dashed) == 1:
        numbers = [number.lstrip("+-") for number in numbers]
    before_dots = {number.partition(".")[0] for number in numbers}
    if len(before_dots) == 1:
        numbers = [number.partition(".")[2] or "0" for number in numbers]
    return [float(number) for number in numbers]


def counted_apart(names: list[str]) -> list[list[str]]:
    """Names that differ only in their numbers are several series if their count starts again, as for scan1 and scan2.

    An angle in two parts, as in p_012_50, also repeats its parts, but has many first parts and few second ones.
    """
    numbers = [tuple(map(int, re.findall(r"\d+", splitext(name)[0]))) for name in names]
    if len(set(map(len, numbers))) != 1 or not numbers[0]:
        return [names]
    distinct = [len(set(column)) for column in zip(*numbers, strict=True)]
    most = max(distinct)
    if most == len(names):  # one number counts through all of them
        return _by_label(names, distinct.index(most))
    counter = max(place for place, count in enumerate(distinct) if count == most)

    series = defaultdict(list)
    for name, own in zip(names, numbers, strict=True):
        series[own[:counter], own[counter + 1 :]].append(name)
    endings = sorted({after for _, after in series})
    if len(endings) > 1:
        is_fraction = any(re.search(r"\d\.\d", splitext(name)[0]) for name in names)
        counts_repeats = len(endings) <= MOST_REPEATS and abs(np.diff(endings, axis=0)).max() == 1
        if is_fraction or not counts_repeats:
            return _by_label(names, counter)
    if most < max(SHORTEST_SERIES, len(series)):
        return _by_label(names, counter)
    return list(series.values())


def _by_label(names: list[str], counter: int) -> list[list[str]]:
    """A number behind a word such as scan, and before the count, tells series apart even if the count runs on."""
    series = defaultdict(list)
    for name in names:
        before_count = "".join(re.split(r"(\d+)", name)[: 2 * counter + 1])
        series[tuple(re.findall(r"(?:scan|run|sample|tomo|series)[_ -]?(\d+)", before_count.lower()))].append(name)
    if min(map(len, series.values())) < SHORTEST_SERIES or len(series) > max(map(len, series.values())):
        return [names]
    return list(series.values())


def gap_in(series: list[str], folder: str) -> str | None:
    """A sentence that names the files that a numbered series skips."""
    if len({without_numbers(name) for name in series}) != 1:
        return None
    varying = [(place, values) for place, values in enumerate(_values_by_place(series)) if len(set(values)) > 1]
    if len(varying) != 1:
        return None
    ((place, values),) = varying
    missing = _skipped(np.array(values))
    if not missing:
        return None
    names = ", ".join(_name_like(series, place, values, value) for value in missing[:MOST_MISSING_NAMED])
    if len(missing) > MOST_MISSING_NAMED:
        names += f" and {len(missing) - MOST_MISSING_NAMED} more"
    return f"The series in {folder} has a gap: {names} missing."


def _skipped(values: np.ndarray) -> list[float]:
    """None are missing from numbers that do not count evenly, such as times of day."""
    steps = np.diff(values)
    if (values == values.round()).all():
        step, repeats = Counter(steps.tolist()).most_common(1)[0]
    else:
        step = float(np.sort(steps)[(len(steps) - 1) // 2])
        repeats = int(np.count_nonzero(abs(steps - step) <= ROUNDING * step))
    if step <= 0 or 2 * repeats < len(steps) or np.ptp(values) > 10 * step * len(values):
        return []
    missing: list[float] = []
    for value, length in zip(values, steps, strict=False):
        parts = round(length / step)
        if parts > 1 and abs(length / parts - step) <= ROUNDING * step:
            missing += [value + length * part / parts for part in range(1, parts)]
    return missing


def _name_like(series: list[str], place: int, values: list[float], value: float) -> str:
    """The name that `value` would have, written like the nearest that is there."""
    nearest = int(np.argmin(abs(np.array(values) - value) + 1e9 * ((np.array(values) < 0) != (value < 0))))
    name = series[nearest]
    number = list(_NUMBER.finditer(splitext(name)[0]))[place]
    start, stop = number.span()
    start += number[0][0] in "+-"
    if abs(float(name[start:stop])) != abs(values[nearest]):  # the dot is no decimal sign
        start = name.index(".", start) + 1
    whole, _, fraction = name[start:stop].partition(".")
    width = stop - start if whole.startswith("0") else 0
    return f"{name[:start]}{abs(value):0{width}.{len(fraction)}f}{name[stop:]}"
