"""One TIFF file: many pages, or a single sinogram."""

from posixpath import basename, dirname, splitext

from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import angle_file
from dtomo.scans.readers.naming import kind_of
from dtomo.scans.readers.tiff_pages import Pages
from dtomo.scans.readers.tiff_references import attach_references

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # TIFF and BigTIFF, each in both orders of bytes


def recognises(head: bytes, size: int) -> bool:
    return head.startswith(SIGNATURES)


def read(location: str) -> RawScan:
    folder = dirname(location)
    name = basename(location)
    scan = RawScan("TIFF", name, Frames.of(Pages.of([location]), location), files=[location])
    if not kind_of(name):  # a file of flats has no flats of its own
        attach_references(scan, [folder])
    scan.angle_file = angle_file(folder, stem=splitext(name)[0])
    return scan
