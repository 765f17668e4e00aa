"""MRC tilt series, also those of vendors whose headers break the standard."""

from dataclasses import replace
from posixpath import basename

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import angle_file_of
from dtomo.scans.readers.headers import mdoc
from dtomo.scans.readers.headers.mrc_headers import HEADER_BYTES, Header, header_in, vendor_fields
from dtomo.scans.readers.images.plain_array import PlainArray
from dtomo.store.ranged_files import open_binary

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


def read(location: str, mdoc_location: str | None = None) -> RawScan:
    with open_binary(location) as file:
        header = header_in(file.read(HEADER_BYTES))
        if header is None:
            raise DtomoError(f"{location} has no MRC header.")
        check_size(header.shape, location)
        frames = _images(location, header).frames()
        extended = file.read(min(header.extended_bytes, LARGEST_EXTENDED_HEADER))
    tilts, pixel_meters = vendor_fields(location, header, extended)

    name = basename(location)
    scan = RawScan("MRC", name, frames, is_tilt_series=True, files=[location])
    _follow_axis_order(scan, header)
    scan.angle_file = angle_file_of(location)
    if tilts is not None and np.isfinite(tilts).all() and 0 < np.ptp(tilts) <= 360:
        scan.angles = Angles(tilts.astype(np.float64), "deg", f"the header of {name}")

    # Sizes are rounded to the digits that a float32 holds.
    if SMALLEST_PIXEL < pixel_meters < LARGEST_PIXEL:
        scan.pixel_size = float(f"{pixel_meters * 1e9:.6g}")
        scan.unit = "nanometer"
    elif _has_cell(header):
        scan.pixel_size = float(f"{header.cell_width / header.samples_across:.6g}")
        scan.unit = "angstrom"
    if scan.unit:
        scan.notes.append(f"Pixel size: {scan.pixel_size:g} {scan.unit}, from the header of {name}.")

    mdoc_location = mdoc_location or mdoc.beside(location)
    if mdoc_location:
        _add_mdoc(scan, mdoc_location)
    return scan


def _follow_axis_order(scan: RawScan, header: Header) -> None:
    """MAPC, MAPR and MAPS say which of x, y and z the columns, rows and sections run along. Views lie along z."""
    if sorted(header.axis_order) != [1, 2, 3] or header.axis_order == (1, 2, 3) or len(scan.frames.source.shape) != 3:
        return
    stored = header.axis_order[::-1]
    scan.frames = replace(scan.frames, axes=tuple(stored.index(axis) for axis in (3, 2, 1)))
    scan.axes_are_stated = True
    scan.notes.append(f"The order of the axes follows MAPC, MAPR and MAPS, which are {header.axis_order}.")


def _add_mdoc(scan: RawScan, location: str) -> None:
    try:
        mdoc.Mdoc.at(location).describe(scan)
    except DtomoError as error:  # such as that of a montage. The angles may still come from elsewhere.
        scan.warn(f"{basename(location)} is not used. {error}")
        if scan.angles is None and scan.angle_file is None:
            scan.angle_file = location  # so that its fault is the error, unless angles are given


def _images(location: str, header: Header) -> PlainArray:
    count, rows, columns = header.shape
    shape = header.shape if count > 1 else (rows, columns)  # a single image is a sinogram
    return PlainArray(location, HEADER_BYTES + header.extended_bytes, shape, header.dtype)


def _has_cell(header: Header) -> bool:
    is_dummy = header.cell_width == header.samples_across  # writers that know no size leave exactly one
    return header.samples_across > 0 and 0 < header.cell_width < np.inf and not is_dummy
