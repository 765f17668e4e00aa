"""What the names of image files tell: which belong together, in what order, and which are a scan's flats and darks."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from posixpath import basename, splitext

import numpy as np

from dtomo.scans.raw import ReferenceKind
from dtomo.scans.readers.beside import counting_order, listed
from dtomo.store import files

KINDS: dict[ReferenceKind, re.Pattern[str]] = {
    "darks": re.compile(r"dark|(?<![a-z])(df|dc|di)(?![a-z])", re.IGNORECASE),
    "flats": re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|i0|io|ref)(?![a-z])", re.IGNORECASE),
}
MOST_MISSING_NAMED = 5
# Words that may stand beside "flat" or "dark" in the name of a folder of them.
_QUALIFIER = re.compile(
    r"(field|current|frame|image|img|scan|beam|data|ref(erence)?|tiff?|raw|before|after|pre|post|start|begin|end|"
    r"initial|final|mid(dle)?|avg|average|mean|[a-z]|[um]s|kev)?s?"
)
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?")


def is_image(name: str) -> bool:
    return name.lower().endswith((".tif", ".tiff")) and not name.startswith(".")


def images_among(names: list[str]) -> list[str]:
    return [name for name in names if is_image(name)]


def kind_of(name: str) -> ReferenceKind | None:
    for kind, pattern in KINDS.items():
        if pattern.search(name):
            return kind
    return None


def _without_numbers(name: str) -> str:
    return _NUMBER.sub("#", splitext(name)[0].lower())


def series_in(folder: str) -> list[list[str]]:
    """Images whose names differ only in their numbers."""
    series = defaultdict(list)
    for name in images_among(listed(folder)):
        series[_without_numbers(name)].append(name)
    return [in_order(names) for names in series.values()]


def in_order(names: list[str]) -> list[str]:
    """Sorted by their numbers, which may be angles."""
    names = sorted(names, key=counting_order)
    if len({_without_numbers(name) for name in names}) != 1:
        return names
    numbers_of_names = [_NUMBER.findall(splitext(name)[0]) for name in names]
    # The first numbers of all names are read together, then all second ones, and so on.
    keys = [_values_of(numbers) for numbers in zip(*numbers_of_names, strict=True)]
    return [name for *_, name in sorted(zip(*keys, names, strict=True))]


def _values_of(numbers: Sequence[str]) -> list[float]:
    """A dash is a minus if some lack it, and a dot is decimal if the number before it varies."""
    dashed = {number.startswith("-") for number in numbers}
    if len(dashed) == 1:
        numbers = [number.lstrip("+-") for number in numbers]
    before_dots = {number.partition(".")[0] for number in numbers}
    if len(before_dots) == 1:
        numbers = [number.partition(".")[2] or "0" for number in numbers]
    return [float(number) for number in numbers]


def gap_in(series: list[str], folder: str) -> str | None:
    """A sentence that names the files that a numbered series skips."""
    split_names = [re.split(r"(\d+)", name) for name in series]  # with the numbers at the odd places
    number_places = range(1, min(map(len, split_names)), 2)
    varying = [place for place in number_places if len({parts[place] for parts in split_names}) > 1]
    if len(varying) != 1:
        return None
    (place,) = varying
    missing = _skipped([int(parts[place]) for parts in split_names])
    if not missing:
        return None

    parts = split_names[0]
    digits = len(parts[place])
    before = "".join(parts[:place])
    after = "".join(parts[place + 1 :])
    names = ", ".join(f"{before}{number:0{digits}d}{after}" for number in missing[:MOST_MISSING_NAMED])
    if len(missing) > MOST_MISSING_NAMED:
        names += f" and {len(missing) - MOST_MISSING_NAMED} more"
    return f"The series in {folder} has a gap: {names} missing."


def _skipped(numbers: list[int]) -> list[int]:
    """None are missing from numbers that do not count up, such as times of day."""
    step, repeats = Counter(np.diff(numbers).tolist()).most_common(1)[0]
    is_regular = step >= 1 and 2 * repeats >= len(numbers) - 1
    is_sparse = numbers[-1] - numbers[0] > 10 * step * len(numbers)
    if not is_regular or is_sparse:
        return []
    return sorted(set(range(numbers[0], numbers[-1], step)) - set(numbers))


def references_in(folder: str, kind: ReferenceKind, projections: list[str]) -> list[str]:
    """The flats or darks in `folder`. If it holds those of several scans, the ones named most like `projections`."""
    series_words = _words(basename(projections[0])) & _words(basename(projections[-1]))
    scan_words = series_words | _words(basename(projections[0].rpartition("/")[0]))  # with those of its folder
    taken = set(projections)

    shared_words = {}  # how many, for each image
    for name in listed(folder):
        location = f"{folder}/{name}"
        if kind_of(name) != kind or location in taken:
            continue
        if is_image(name):
            without_counter = re.sub(r"\d+$", "", splitext(name)[0])
            shared_words[location] = len(series_words & _words(without_counter))
        elif _is_only_about(kind, name, scan_words) and files.is_folder(location):
            shared = sum(not word.isdigit() for word in scan_words & _words(name))
            for image in images_among(listed(location)):
                shared_words[f"{location}/{image}"] = shared
    most = max(shared_words.values(), default=0)
    return [location for location, shared in shared_words.items() if shared == most and location not in taken]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower())) - {"tif", "tiff"}


def _is_only_about(kind: ReferenceKind, name: str, scan_words: set[str]) -> bool:
    """A neighbouring folder called white_oak is another scan."""
    for word in _words(KINDS[kind].sub(" ", name)) - scan_words:
        between_digits = re.findall(r"\D+", word)
        if not all(_QUALIFIER.fullmatch(letters) for letters in between_digits):
            return False
    return True
