"""What the names of image files tell: which belong together, in what order, and which are a scan's flats and darks."""

import re
from collections import Counter, defaultdict
from posixpath import basename, splitext

import numpy as np

from dtomo.scans.readers.beside import counting_order, listed
from dtomo.store import files

KINDS = {
    "darks": re.compile(r"dark|(?<![a-z])(df|dc|di)(?![a-z])", re.IGNORECASE),
    "flats": re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|i0|io|ref)(?![a-z])", re.IGNORECASE),
}
_QUALIFIER = re.compile(
    r"(field|current|frame|image|img|scan|beam|data|ref(erence)?|tiff?|raw|before|after|pre|post|start|begin|end|"
    r"initial|final|mid(dle)?|avg|average|mean|[a-z]|[um]s|kev)?s?"
)
_NUMBER = r"[+-]?\d+(?:\.\d+)?"


def images_among(names: list[str]) -> list[str]:
    return [name for name in names if name.lower().endswith((".tif", ".tiff")) and not name.startswith(".")]


def kind_of(name: str) -> str | None:
    return next((kind for kind, pattern in KINDS.items() if pattern.search(name)), None)


def series_in(folder: str) -> list[list[str]]:
    """Images whose names differ only in their numbers."""
    series = defaultdict(list)
    for name in images_among(listed(folder)):
        series[re.sub(_NUMBER, "#", splitext(name)[0].lower())].append(name)
    return [in_order(names) for names in series.values()]


def in_order(names: list[str]) -> list[str]:
    """Names may hold angles. A dash is a minus if some lack it, and a dot is decimal if the number before it varies."""
    names = sorted(names, key=counting_order)
    if len({re.sub(_NUMBER, "#", splitext(name)[0].lower()) for name in names}) != 1:
        return names
    keys = []
    for numbers in zip(*(re.findall(_NUMBER, splitext(name)[0]) for name in names), strict=True):
        if len({number[0] == "-" for number in numbers}) == 1:
            numbers = tuple(number.lstrip("+-") for number in numbers)
        if len({number.partition(".")[0] for number in numbers}) == 1:
            numbers = tuple(number.partition(".")[2] or "0" for number in numbers)
        keys.append([float(number) for number in numbers])
    return [row[-1] for row in sorted(zip(*keys, names, strict=True))]


def gap_in(series: list[str], folder: str) -> str | None:
    """Names the files that a numbered series skips."""
    parts = [re.split(r"(\d+)", name) for name in series]
    varying = [k for k in range(1, min(map(len, parts)), 2) if len({part[k] for part in parts}) > 1]
    if len(varying) != 1:
        return None
    place = varying[0]
    numbers = [int(part[place]) for part in parts]
    step, repeats = Counter(np.diff(numbers).tolist()).most_common(1)[0]
    if step < 1 or 2 * repeats < len(numbers) - 1 or numbers[-1] - numbers[0] > 10 * step * len(numbers):
        return None
    missing = sorted(set(range(numbers[0], numbers[-1], step)) - set(numbers))
    first = parts[0]
    names = ["".join([*first[:place], f"{n:0{len(first[place])}d}", *first[place + 1 :]]) for n in missing[:5]]
    more = f" and {len(missing) - 5} more" if len(missing) > 5 else ""
    return f"The series in {folder} has a gap: {', '.join(names)}{more} missing." if missing else None


def references_in(folder: str, kind: str, projections: list[str]) -> list[str]:
    """The flats or darks in `folder`. If it holds those of several scans, the ones named most like `projections`."""
    own = set.intersection(*(_words(basename(location)) for location in projections[:1] + projections[-1:]))
    above, taken, likeness = _words(basename(projections[0].rpartition("/")[0])), set(projections), {}
    for name in listed(folder):
        location = f"{folder}/{name}"
        if kind_of(name) != kind or location in taken:
            continue
        if images_among([name]):
            likeness[location] = len(own & _words(re.sub(r"\d+$", "", splitext(name)[0])))
        elif _is_only_about(kind, name, own | above) and files.is_folder(location):
            for image in images_among(listed(location)):
                likeness[f"{location}/{image}"] = len({w for w in own | above if not w.isdigit()} & _words(name))
    best = max(likeness.values(), default=0)
    return [location for location, shared in likeness.items() if shared == best and location not in taken]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower())) - {"tif", "tiff"}


def _is_only_about(kind: str, name: str, own: set[str]) -> bool:
    """A neighbouring folder called white_oak is another scan."""
    others = (word for whole in _words(KINDS[kind].sub(" ", name)) - own for word in re.findall(r"\D+", whole))
    return all(_QUALIFIER.fullmatch(word) for word in others)
