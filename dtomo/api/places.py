"""The options that name files, made to mean the same in another working directory."""

import os
import re
from collections.abc import Mapping
from glob import glob

from dtomo.store import files

PLACES = ("scan", "A", "flats", "darks", "scratch")  # whose text is a path
PERHAPS_PLACES = ("angles", "matrix", "regularizer", "x0", "weights", "mask", "augment", "tls", "scheduler")
_PART_OF_A_FILE = re.compile(r"(?<=..):[^:]*$")  # as in flats.h5:/path and arrays.mat:name, but not a drive's letter


def with_absolute_places(given: Mapping[str, object], folder: str | None = None) -> dict[str, object]:
    """A file is looked for in `folder`, if one is given, and then in the working directory."""
    return {name: _absolute(name, value, folder) for name, value in given.items()}


def _absolute(name: str, value: object, folder: str | None) -> object:
    if not isinstance(value, str | os.PathLike) or name not in (*PLACES, *PERHAPS_PLACES) or not os.fspath(value):
        return value
    text = os.fspath(value)
    if files.is_url(text):
        return text
    candidates = [files.absolute(text)]
    if folder is not None and not os.path.isabs(os.path.expanduser(text)):
        candidates.insert(0, files.absolute(f"{folder}/{text}"))
    for candidate in candidates:
        if file_behind(candidate) or (name in PLACES and glob(candidate)):
            return candidate
    return candidates[0] if name in PLACES or isinstance(value, os.PathLike) else text


def file_behind(location: str) -> str | None:
    """The file or folder that is meant, without the name of a part of it. None if there is no such."""
    for name in (location, _PART_OF_A_FILE.sub("", location)):
        if not (files.is_url(location) and not files.is_url(name)) and files.exists(name):
            return name
    return None
