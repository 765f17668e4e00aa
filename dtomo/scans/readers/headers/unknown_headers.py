"""Files beside the images that may describe the scan, in a form that no reader knows."""

import re
from posixpath import splitext

from dtomo.scans.raw import RawScan, UnreadHeader
from dtomo.scans.readers.beside import listed
from dtomo.store.ranged_files import first_bytes

MOST_FILES = 12
SEARCHED_BYTES = 1 << 16

_HEADER_NAME = re.compile(
    r"\.(log|txt|ini|cfg|conf|config|xml|json|ya?ml|toml|info|par|prm|hdr|dat|csv|md|m?doc|idoc"
    r"|pca|pcr|xtek\w+|nsipro|scan|geom?|vgi)$",
    re.IGNORECASE,
)
# The names under which scanners state how far the source is.
_SOURCE_DISTANCE = re.compile(
    rb"(?<![a-z])(sod|sdd|sid|fod|fdd|fcd|dso|dsd)(?![a-z])"
    rb"|(source|src|focus|tube)[\W_]{0,3}(to)?[\W_]{0,3}(object|sample|axis|origin|detector|camera|rot|dist)"
    rb"|(object|sample|axis|detector|camera)[\W_]{0,3}to[\W_]{0,3}(source|src|focus)",
    re.IGNORECASE,
)


def headers_beside(scan: RawScan, folders: list[str], stem: str = "") -> list[UnreadHeader]:
    """With a `stem`, the folder may hold many scans, and only files that are named like this one count."""
    locations = []
    for folder in folders:
        names = [name for name in listed(folder) if _HEADER_NAME.search(name)]
        locations += [f"{folder}/{name}" for name in names if splitext(name)[0].startswith(stem)]
    unread = [location for location in locations if location != scan.angle_file]
    return [UnreadHeader(location, _speaks_of_a_source(location)) for location in unread[:MOST_FILES]]


def _speaks_of_a_source(location: str) -> bool:
    try:
        content = first_bytes(location, SEARCHED_BYTES)
    except OSError:
        return False
    return bool(_SOURCE_DISTANCE.search(content.replace(b"\0", b"")))  # UTF-16 has a zero beside each letter
