"""What the names of image files tell: their order, which belong together or are missing, and which are flats."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from posixpath import basename, splitext

import numpy as np

from dtomo.scans.raw import ReferenceKind
from dtomo.scans.readers.beside import counting_order, listed
from dtomo.store import files

KINDS: dict[ReferenceKind, re.Pattern[str]] = {
    "darks": re.compile(r"dark|drk(?![a-z])|(?<![a-z])(df|dc|di)(?![a-z])", re.IGNORECASE),
    "flats": re.compile(
        r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob|i0|io|ref|refhst)(?![a-z])"
        r"|bak(?=[_-]?\d)",  # as the ALS names them. Without a number it is a backup.
        re.IGNORECASE,
    ),
}
MOST_NAMED = 6
# Words that may stand beside "flat" or "dark" in the name of a folder of them.
_QUALIFIER = re.compile(
    r"(field|current|frame|image|img|scan|beam|data|ref(erence)?|tiff?|raw|before|after|pre|post|start|begin|end|"
    r"initial|final|mid(dle)?|avg|average|mean|[a-z]|[um]s|kev)?s?"
)
_RANKED_FORMATS = ".tif .tiff", ".fits .fit .fts", ".edf", ".dcm .dicom .ima", ".raw .bin", ".png", ".bmp", ".jpg .jpeg"
_FORMAT_RANKS = {suffix: rank for rank, suffixes in enumerate(_RANKED_FORMATS) for suffix in suffixes.split()}
_FIRST_PICTURE_RANK = _FORMAT_RANKS[".png"]
_OFTEN_SOMETHING_ELSE = (".dcm", ".dicom", ".ima", ".raw", ".bin", ".jpg", ".jpeg")

MOST_MISSING_NAMED = 5
SHORTEST_SERIES = 3
MOST_REPEATS = 4  # of each view, where a last number counts them
ROUNDING = 0.15  # of a step, by which an angle in a name may be off
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?")


def _rank(name: str) -> int:
    """Where a folder has images of several formats, the measurements are likelier to be of the lower rank."""
    return _FORMAT_RANKS[splitext(name)[1].lower()]


def is_image(name: str) -> bool:
    return splitext(name)[1].lower() in _FORMAT_RANKS and not name.startswith(".")


def is_picture(name: str) -> bool:
    """Whether an image is of a format in which previews and slices are saved too."""
    return _rank(name) >= _FIRST_PICTURE_RANK


def is_often_something_else(name: str) -> bool:
    """Whether images of its format mostly lie beside a scan as its slices, its calibration or photographs."""
    return name.lower().endswith(_OFTEN_SOMETHING_ELSE)


def in_best_format(images: list[str]) -> list[str]:
    best = min(map(_rank, images), default=0)
    return [name for name in images if _rank(name) == best]


def images_among(names: list[str]) -> list[str]:
    return [name for name in names if is_image(name)]


def kind_of(name: str) -> ReferenceKind | None:
    for kind, pattern in KINDS.items():
        if pattern.search(name):
            return kind
    return None


def series_in(folder: str) -> list[list[str]]:
    return series_among(images_among(listed(folder)))


def series_among(images: list[str]) -> list[list[str]]:
    """Images whose names differ only in their numbers, and whose count does not start again."""
    alike = defaultdict(list)
    for name in images:
        alike[without_numbers(name), _rank(name)].append(name)
    return [in_order(series) for names in alike.values() for series in counted_apart(names)]


def some_of(names: list[str]) -> str:
    """Some names for a message. A series of images is named by its first."""
    shown = [name for name in names if not is_image(name)]
    for series in series_among(images_among(names)):
        shown.append(series[0] if len(series) == 1 else f"{len(series)} like {series[0]}")
    if len(shown) > MOST_NAMED:
        shown[MOST_NAMED:] = ["and more"]
    return ", ".join(shown)


def references_in(folder: str, kind: ReferenceKind, projections: list[str]) -> list[str]:
    """The flats or darks in `folder`. If it holds those of several scans, the ones named most like `projections`."""
    series_words = _words(basename(projections[0])) & _words(basename(projections[-1]))
    scan_words = series_words | _words(basename(projections[0].rpartition("/")[0]))  # with those of its folder
    taken = set(projections)
    own_folder = projections[0].rpartition("/")[0]  # whose name may have a word like "dark" by chance

    shared_words = {}  # how many, for each image
    for name in listed(folder):
        location = f"{folder}/{name}"
        if kind_of(name) != kind or location in taken or location == own_folder:
            continue
        if is_image(name):
            without_counter = re.sub(r"\d+$", "", splitext(name)[0])
            without_kind = KINDS[kind].sub(" ", without_counter)  # which may be joined to a word, as in samplebak
            shared_words[location] = len(series_words & (_words(without_counter) | _words(without_kind)))
        elif _is_only_about(kind, name, scan_words) and files.is_folder(location):
            shared = sum(not word.isdigit() for word in scan_words & _words(name))
            for image in images_among(listed(location)):
                shared_words[f"{location}/{image}"] = shared
    allows_pictures = is_image(projections[0]) and is_picture(projections[0])
    own_suffix = splitext(projections[0])[1].lower()
    fitting = [
        image for image in shared_words if not is_often_something_else(image) or image.lower().endswith(own_suffix)
    ]
    usable = in_best_format([image for image in fitting if allows_pictures or not is_picture(image)])
    most = max((shared_words[image] for image in usable), default=0)
    return [image for image in usable if shared_words[image] == most and image not in taken]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower())) - {suffix[1:] for suffix in _FORMAT_RANKS}


def is_only_about_references(name: str) -> bool:
    """As flats_before and dark_02 are, and white_oak is not."""
    kind = kind_of(name)
    return kind is not None and _is_only_about(kind, name, set())


def _is_only_about(kind: ReferenceKind, name: str, scan_words: set[str]) -> bool:
    """A neighbouring folder called white_oak is another scan."""
    for word in _words(KINDS[kind].sub(" ", name)) - scan_words:
        between_digits = re.findall(r"\D+", word)
        if not all(_QUALIFIER.fullmatch(letters) for letters in between_digits):
            return False
    return True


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
