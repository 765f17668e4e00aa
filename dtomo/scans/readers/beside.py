"""Files that lie beside the images and belong to them."""

import re
from fnmatch import fnmatchcase
from glob import has_magic
from posixpath import basename, dirname, splitext

from dtomo.store import files

_ANGLE_FILE = re.compile(
    r"((?<!tri)(?<!rect)angle|theta|tilt).*\.(txt|csv|tsv|dat|npy)$"  # a table that is named like angles
    r"|\.(tlt|rawtlt|ang)$"
    r"|_ctdata\.txt$",  # Nikon's
    re.IGNORECASE,
)


def listed(folder: str) -> list[str]:
    """A folder's names, without the systems' hidden files, in the order in which people count."""
    try:
        names = [name for name in files.names_in(folder or "/") if not name.startswith(".")]
    except PermissionError:
        return []
    return sorted(names, key=counting_order)


def counting_order(name: str) -> list[tuple[str, int]]:
    """A key by which p2 sorts before p10."""
    key = []
    for text, digits in re.findall(r"(\D*)(\d*)", name):
        number = int(digits) if digits else -1
        key.append((text.lower(), number))
    return key


def is_named_like_angles(name: str) -> bool:
    """A scan may be called tilt_series.npy, so of an array's name only a few words tell."""
    if name.lower().endswith(".npy"):
        return bool(re.search(r"(angles?|theta)(_deg|_rad)?\.npy$", name, re.IGNORECASE))
    return bool(_ANGLE_FILE.search(name))


def angle_file(*folders: str, stem: str = "") -> str | None:
    """One named like the images, by their `stem`, comes first. If several others could be meant, none is taken."""
    for folder in folders:
        names = [name for name in listed(folder) if _ANGLE_FILE.search(name)]
        if stem:
            own = [name for name in names if splitext(name)[0].lower() == stem.lower()]
            refined = [name for name in own if name.lower().endswith(".tlt")]  # as against .rawtlt
            if refined:
                return f"{folder}/{refined[0]}"
            if own:
                return f"{folder}/{own[0]}"
            # These belong to the series that they are named after.
            names = [name for name in names if not name.lower().endswith("tlt")]
        if len(names) == 1:
            return f"{folder}/{names[0]}"
    return None


def angle_file_of(location: str) -> str | None:
    """The angle file beside a scan in one file."""
    found = angle_file(dirname(location), stem=splitext(basename(location))[0])
    return None if found == location else found  # a scan called tilt_series.npy is named like a file of angles


def matching(pattern: str) -> list[str]:
    """A folder that exists is meant as it is written, whatever is in its name. Brackets may be part of a name too."""
    folder, _, name = pattern.rpartition("/")
    folders = [folder]
    if has_magic(folder) and not files.is_folder(folder):
        folders = [match for match in matching(folder) if files.is_folder(match)]
    names = [(folder, other) for folder in folders for other in listed(folder)]
    for reading in (name.replace("[", "[[]"), name):
        matches = [f"{folder}/{other}" for folder, other in names if fnmatchcase(other, reading)]
        if matches:
            return matches
    return []
