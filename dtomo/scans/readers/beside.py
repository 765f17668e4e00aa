"""Files that lie beside the images and belong to them."""

import os
import re

from dtomo.errors import DtomoError
from dtomo.store import files

_ANGLE_FILE = re.compile(
    r"((?<!tri)(?<!rect)angle|theta|tilt).*\.(txt|csv|tsv|dat|npy)$|\.(tlt|rawtlt|ang)$|_ctdata\.txt$", re.IGNORECASE
)


def listed(folder: str) -> list[str]:
    """Without the hidden files that operating systems leave, in the order in which people count."""
    try:
        names = [name for name in files.names_in(folder) if not name.startswith(".")]
    except PermissionError:
        return []
    return sorted(names, key=counting_order)


def counting_order(name: str) -> list[tuple[str, int]]:
    return [(text.lower(), int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]


def angle_file(*folders: str, stem: str = "") -> str | None:
    """One named like the images comes first. If several others could be meant, none is taken."""
    for folder in folders:
        names = [name for name in listed(folder) if _ANGLE_FILE.search(name)]
        own = [name for name in names if stem and os.path.splitext(name)[0].lower() == stem.lower()]
        if own:
            return f"{folder}/{min(own, key=lambda name: not name.lower().endswith('.tlt'))}"  # .tlt is the refined one
        if stem:  # these belong to the series that they are named after
            names = [name for name in names if not name.lower().endswith("tlt")]
        if len(names) == 1:
            return f"{folder}/{names[0]}"
    return None


def require_local(location: str, format_name: str) -> None:
    if files.is_url(location):
        raise DtomoError(f"{format_name} files are read from a file system. Copy {location} to one.")
