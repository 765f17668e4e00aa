"""MRC tilt series, also those of vendors whose headers break the standard."""

import os

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import angle_file, require_local
from dtomo.scans.readers.mrc_headers import HEADER_BYTES, Header, header_in, vendor_fields
from dtomo.scans.readers.plain_array import PlainArray

LARGEST_EXTENDED_HEADER = 1 << 26  # bytes that are read of it
# In meters. Beyond these, a vendor's field holds something else.
SMALLEST_PIXEL = 1e-13
LARGEST_PIXEL = 1e-3


def recognises(head: bytes, size: int) -> bool:
    header = header_in(head)
    if header is None:
        return False
    # Old files have no signature, but their order of axes is a true one, or is left empty.
    return header.has_signature or sorted(header.axis_order) in ([1, 2, 3], [0, 0, 0])


def read(location: str) -> RawScan:
    require_local(location, "MRC")
    with open(location, "rb") as file:
        header = header_in(file.read(HEADER_BYTES))
        if header is None:
            raise DtomoError(f"{location} has no MRC header.")
        check_size(header.shape, location)
        frames = _images(location, header).frames()
        extended = file.read(min(header.extended_bytes, LARGEST_EXTENDED_HEADER))
    tilts, pixel_meters = vendor_fields(location, header, extended)

    folder, name = os.path.split(location)
    scan = RawScan("MRC", name, frames, is_tilt_series=True, files=[location])
    scan.angle_file = angle_file(folder, stem=os.path.splitext(name)[0])
    if tilts is not None and np.isfinite(tilts).all() and 0 < np.ptp(tilts) <= 360:
        scan.angles = Angles(tilts.astype(np.float64), "deg", f"the header of {name}")

    # Sizes are rounded to the digits that a float32 holds.
    if SMALLEST_PIXEL < pixel_meters < LARGEST_PIXEL:
        scan.pixel_size = float(f"{pixel_meters * 1e9:.6g}")
        scan.unit = "nanometer"
    elif _has_cell(header):
        scan.pixel_size = float(f"{header.cell_width / header.samples_across:.6g}")
        scan.unit = "angstrom"
    return scan


def _images(location: str, header: Header) -> PlainArray:
    count, rows, columns = header.shape
    shape = header.shape if count > 1 else (rows, columns)  # a single image is a sinogram
    return PlainArray(location, HEADER_BYTES + header.extended_bytes, shape, header.dtype)


def _has_cell(header: Header) -> bool:
    is_dummy = header.cell_width == header.samples_across  # writers that know no size leave exactly one
    return header.samples_across > 0 and 0 < header.cell_width < np.inf and not is_dummy
