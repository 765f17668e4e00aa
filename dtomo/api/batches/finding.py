"""The scans among the files, folders and patterns that a batch is given."""

import re
from collections.abc import Iterator, Sequence
from glob import has_magic
from posixpath import basename, dirname, splitext
from typing import NamedTuple

from dtomo.errors import DtomoError
from dtomo.scans.readers import WHOLE_SCANS
from dtomo.scans.readers.beside import is_named_like_angles, listed, matching
from dtomo.scans.readers.formats import lab_folder, zarr_store
from dtomo.scans.readers.images.image_files import images_in
from dtomo.scans.readers.images.naming import (
    is_image,
    is_often_something_else,
    is_only_about_references,
    is_picture,
    series_in,
)
from dtomo.store import files, header
from dtomo.store.credentials import without_credentials

DEEPEST = 4  # folders
SHORTEST_SERIES = 8  # images. A few are previews or flats.
_OTHER_SCANS = (".npy", ".ali", ".mrcs", ".he5")  # which a folder does not stand for
_OF_VIEWS = re.compile(r"tomo|proj(ection)?s?", re.IGNORECASE)
_SAYS_NOTHING = re.compile(r"tomo|proj(ection)?s?|raw|data|images?|radios?|frames|tiffs?", re.IGNORECASE)


class Found(NamedTuple):
    location: str
    names: list[str]  # that its volume could have, the shortest first


def scans_among(places: Sequence[str], outdir: str) -> list[Found]:
    """In their order. A place that does not exist counts as a scan, which then fails."""
    found: dict[str, Found] = {}
    for place in places:
        for location in _scans_at(place, outdir):
            found.setdefault(location, Found(location, _names_for(location, is_below=location != place)))
    return list(found.values())


def is_one_scan(folder: str) -> bool:
    if zarr_store.recognises(folder):
        return header.peek(folder) is None
    if lab_folder.headers_in(folder):
        return True
    has_whole_scans = any(name.lower().endswith(WHOLE_SCANS) for name in listed(folder))
    for names in series_in(folder):
        # The pictures beside volumes are numbered as those are.
        is_doubtful = is_picture(names[0]) or is_often_something_else(names[0])
        may_be_pictures = is_doubtful and (has_whole_scans or _holds_stores(folder))
        is_of_views = len(names) >= SHORTEST_SERIES and not is_only_about_references(splitext(names[0])[0])
        if is_of_views and not may_be_pictures and not _is_a_stack(f"{folder}/{names[0]}"):
            return True
        if len(names) > 1 and _OF_VIEWS.fullmatch(basename(folder)):  # a scan in several multi-page files
            return True
    return False


def _holds_stores(folder: str) -> bool:
    return any(name.endswith(".zarr") for name in listed(folder))


def _scans_at(place: str, outdir: str) -> Iterator[str]:
    if files.is_folder(place):
        yield from _scans_in(place, outdir, DEEPEST)
    elif files.exists(place) or not has_magic(place):
        yield place
    else:
        yield from _scans_that_match(place, outdir)


def _scans_that_match(pattern: str, outdir: str) -> Iterator[str]:
    matches = matching(pattern)
    if matches and _is_one_image(matches[0]) and _is_one_image(matches[-1]):
        yield pattern
        return
    for match in matches:
        if not files.is_folder(match):
            if _may_be_a_scan(match) or splitext(pattern)[1] == splitext(match)[1] != "":
                yield match
        elif match != outdir:
            yield from _scans_in(match, outdir, DEEPEST)


def _scans_in(folder: str, outdir: str, depth: int) -> Iterator[str]:
    if is_one_scan(folder):
        yield folder
    elif depth and not zarr_store.recognises(folder):
        for name in listed(folder):
            location = f"{folder}/{name}"
            if not files.is_folder(location):
                yield from filter(_may_be_a_scan, [location])
            elif location != outdir and not is_only_about_references(name) and not name.endswith(".scratch"):
                yield from _scans_in(location, outdir, depth - 1)


def _may_be_a_scan(location: str) -> bool:
    """By its name, so that a damaged one is found too, and fails."""
    name = basename(location)
    if name.lower().endswith("_drift.txrm") or is_named_like_angles(name):
        return False
    if is_image(name):
        return not is_picture(name) and not is_only_about_references(splitext(name)[0]) and _is_a_stack(location)
    return name.lower().endswith((*WHOLE_SCANS, *_OTHER_SCANS))


def _is_one_image(location: str) -> bool:
    return is_image(basename(location)) and not _is_a_stack(location)


def _is_a_stack(location: str) -> bool:
    try:
        return len(images_in(location, is_one_of_a_series=True).shape) == 3
    except (DtomoError, OSError, ValueError):
        return False


def _names_for(location: str, *, is_below: bool) -> list[str]:
    """Its own, and then with more and more of its folders."""
    path = without_credentials(location).rpartition("://")[2]
    if has_magic(basename(path)) and not files.exists(location):
        path = dirname(path)
    elif path.endswith(".zarr") or not files.is_folder(location):
        path = splitext(path)[0].removesuffix(".ome")
    elif is_below and _SAYS_NOTHING.fullmatch(basename(path)):
        path = dirname(path)
    parts = [part.replace(":", "") for part in path.split("/") if part] or ["volume"]
    return ["_".join(parts[-count:]) for count in range(1, len(parts) + 1)]
