"""What the names of image files tell: which belong together, and which are a scan's flats and darks."""

import re
from collections import defaultdict
from posixpath import basename, splitext

from dtomo.scans.raw import ReferenceKind
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.images.numbering import counted_apart, in_order, without_numbers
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
_FORMAT_RANKS = {".tif": 0, ".tiff": 0, ".fits": 1, ".fit": 1, ".fts": 1, ".png": 2, ".bmp": 3}
_FIRST_PICTURE_RANK = 2


def _rank(name: str) -> int:
    """Where a folder has images of several formats, the measurements are likelier to be of the lower rank."""
    return _FORMAT_RANKS[splitext(name)[1].lower()]


def is_image(name: str) -> bool:
    return splitext(name)[1].lower() in _FORMAT_RANKS and not name.startswith(".")


def is_picture(name: str) -> bool:
    """Whether an image is of a format in which previews and slices are saved too."""
    return _rank(name) >= _FIRST_PICTURE_RANK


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
    """For a message. A series of images is named by its first."""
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

    shared_words = {}  # how many, for each image
    for name in listed(folder):
        location = f"{folder}/{name}"
        if kind_of(name) != kind or location in taken:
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
    usable = in_best_format([image for image in shared_words if allows_pictures or not is_picture(image)])
    most = max((shared_words[image] for image in usable), default=0)
    return [image for image in usable if shared_words[image] == most and image not in taken]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower())) - {suffix[1:] for suffix in _FORMAT_RANKS}


def _is_only_about(kind: ReferenceKind, name: str, scan_words: set[str]) -> bool:
    """A neighbouring folder called white_oak is another scan."""
    for word in _words(KINDS[kind].sub(" ", name)) - scan_words:
        between_digits = re.findall(r"\D+", word)
        if not all(_QUALIFIER.fullmatch(letters) for letters in between_digits):
            return False
    return True
