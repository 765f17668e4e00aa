"""One file of images, such as a TIFF or a FITS: a stack, or a single sinogram."""

from posixpath import basename, dirname, splitext

from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import angle_file_of
from dtomo.scans.readers.headers.unknown_headers import headers_beside
from dtomo.scans.readers.images import image_files
from dtomo.scans.readers.images.naming import kind_of
from dtomo.scans.readers.images.reference_images import attach_references


def recognises(head: bytes, size: int) -> bool:
    return image_files.format_of(head) is not None


def read(location: str) -> RawScan:
    folder = dirname(location)
    name = basename(location)
    stem = splitext(name)[0]
    frames = Frames.of(image_files.images_in(location), location)
    scan = RawScan(image_files.format_at(location), name, frames, files=[location], has_loose_references=True)
    if not kind_of(name):  # a file of flats has no flats of its own
        attach_references(scan, [folder])
    scan.angle_file = angle_file_of(location)
    scan.unread_headers = headers_beside(scan, [folder], stem)
    return scan
