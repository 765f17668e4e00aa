"""A laboratory scanner's folder, in which the header that describes the images has to be found."""

from typing import Protocol

from dtomo.errors import DtomoError
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.formats import nikon, phoenix, skyscan
from dtomo.scans.readers.headers.header_text import HeaderText
from dtomo.scans.readers.images.lab_images import Numbered
from dtomo.scans.readers.images.naming import some_of
from dtomo.store.ranged_files import first_bytes

HEAD = 1 << 14  # bytes that a header is recognised by


class LabReader(Protocol):
    """A module that reads one maker's scans."""

    SUFFIX: str

    def recognises(self, head: bytes, size: int) -> bool: ...

    def images_of(self, header: HeaderText, /) -> Numbered: ...

    def read(self, location: str) -> RawScan: ...


LAB_READERS: list[LabReader] = [nikon, phoenix, skyscan]


def headers_in(folder: str) -> dict[str, LabReader]:
    """The headers in a folder, the shortest name first: programs save their copies under longer ones."""
    headers = {}
    for name in sorted(listed(folder), key=len):
        for reader in LAB_READERS:
            if not name.lower().endswith(reader.SUFFIX):
                continue
            # Other programs write a .log or a .pca too, but an .xtekct that is not recognised is damaged.
            if reader is nikon or reader.recognises(_head(f"{folder}/{name}"), 0):
                headers[name] = reader
    return headers


def _head(location: str) -> bytes:
    try:
        return first_bytes(location, HEAD)
    except OSError:  # such as a folder with that name
        return b""


def read(folder: str, headers: dict[str, LabReader]) -> RawScan:
    """Several headers may describe the same images. Those of different images are different scans."""
    by_first_image: dict[str, list[str]] = {}
    for name, reader in headers.items():
        images = reader.images_of(HeaderText(f"{folder}/{name}"))
        if images:
            by_first_image.setdefault(images[min(images)], []).append(name)
    if len(by_first_image) > 1:
        names = [names[-1] for names in by_first_image.values()]
        raise DtomoError(f"{folder} holds several scans, described by {some_of(names)}. Name one of these files.")

    chosen, *others = next(iter(by_first_image.values()), list(headers))
    scan = headers[chosen].read(f"{folder}/{chosen}")
    if others:
        scan.notices.append(f"{chosen} is read, and not {some_of(others)}. To use another, name it as the scan.")
    return scan
