"""One file of images, such as a TIFF or a FITS: a stack, or a single sinogram."""

import re
from posixpath import basename, dirname, splitext

from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan, UnreadHeader
from dtomo.scans.readers.beside import angle_file_of, listed
from dtomo.scans.readers.images import image_files
from dtomo.scans.readers.images.naming import kind_of
from dtomo.scans.readers.images.reference_images import attach_references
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


def recognises(head: bytes, size: int) -> bool:
    return image_files.format_of(head) is not None


def read(location: str) -> RawScan:
    folder = dirname(location)
    name = basename(location)
    stem = splitext(name)[0]
    frames = Frames.of(image_files.images_in(location), location)
    scan = RawScan(image_files.format_at(location), name, frames, files=[location], has_loose_references=True)
    scan.notices += image_files.notices_on(location, frames.source)
    if not kind_of(name):  # a file of flats has no flats of its own
        attach_references(scan, [folder])
    scan.angle_file = angle_file_of(location)
    scan.unread_headers = headers_beside(scan, [folder], stem)
    return scan


def headers_beside(scan: RawScan, folders: list[str], stem: str = "") -> list[UnreadHeader]:
    """The files that may describe the scan. With a `stem`, only those that are named like this scan count."""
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
