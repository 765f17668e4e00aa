"""MRC tilt series, also those of vendors whose headers break the standard."""

import struct
from dataclasses import dataclass, replace
from posixpath import basename
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import angle_file_of
from dtomo.scans.readers.headers import mdoc
from dtomo.scans.readers.images.plain_array import PlainArray
from dtomo.store.ranged_files import open_binary

HEADER_BYTES = 1024
MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
IMOD_STAMP = 1146047817
IMOD_SIGNED_BYTES = 1  # a bit of its flags
SERIALEM_HAS_TILTS = 1  # a bit of its flags

# FEI's old extended header has a record of floats for each of 1024 frames, whether they exist or not.
OLD_FEI_RECORDS = 1024
OLD_FEI_FLOATS = 32
OLD_FEI_RECORD_BYTES = 4 * OLD_FEI_FLOATS
OLD_FEI_TILT = 0
OLD_FEI_PIXEL_SIZE = 11

LARGEST_EXTENDED_HEADER = 1 << 26  # bytes that are read of it
# In meters. Beyond these, a vendor's field holds something else.
SMALLEST_PIXEL = 1e-13
LARGEST_PIXEL = 1e-3
BINNINGS = 1.1, 65  # Beyond these, the main header holds something else.


@dataclass(frozen=True)
class MrcHeader:
    """The fields that matter here, with the standard's names beside them."""

    byte_order: str  # < or >
    shape: tuple[int, int, int]  # NZ, NY, NX
    mode: int
    samples_across: int  # MX
    cell_width: float  # CELLA's first, in ångströms
    axis_order: tuple[int, ...]  # MAPC, MAPR, MAPS
    extended_bytes: int  # NSYMBT
    extended_type: bytes  # EXTTYP
    integers: int  # NINT. SerialEM puts the bytes of a record here.
    reals: int  # NREAL. SerialEM puts its flags here.
    imod_stamp: int
    imod_flags: int
    has_signature: bool  # MAP

    @classmethod
    def parse(cls, head: bytes, byte_order: str) -> "MrcHeader":
        def integer(offset: int, code: str = "i") -> int:
            return struct.unpack_from(byte_order + code, head, offset)[0]

        return cls(
            byte_order=byte_order,
            shape=(integer(8), integer(4), integer(0)),
            mode=integer(12),
            samples_across=integer(28),
            cell_width=struct.unpack_from(f"{byte_order}f", head, 40)[0],
            axis_order=(integer(64), integer(68), integer(72)),
            extended_bytes=integer(92, "I"),
            extended_type=head[104:108],
            integers=integer(128, "h"),
            reals=integer(130, "h"),
            imod_stamp=integer(152),
            imod_flags=integer(156),
            has_signature=head[208:211] == b"MAP",
        )

    @property
    def dtype(self) -> np.dtype:
        # The standard's bytes are signed, but IMOD's are not unless it says so.
        if self.mode == 0 and self.imod_stamp == IMOD_STAMP and not self.imod_flags & IMOD_SIGNED_BYTES:
            return np.dtype("u1")
        return np.dtype(self.byte_order + MODES[self.mode])


def header_in(head: bytes) -> MrcHeader | None:
    """Old files have no machine stamp. In the right order of bytes the mode is known, and the sizes are the smaller."""
    if len(head) < HEADER_BYTES:
        return None
    readings = [MrcHeader.parse(head, byte_order) for byte_order in "<>"]
    sound = [header for header in readings if header.mode in MODES and min(header.shape) > 0]
    return min(sound, key=lambda header: max(header.shape), default=None)


class VendorFields(NamedTuple):
    tilts: np.ndarray | None = None  # in degrees
    pixel_meters: float = 0.0  # zero if it is not there


def vendor_fields(header: MrcHeader, extended: bytes) -> VendorFields:
    """What the `extended` header holds. Old files do not name its type, which is then told from its sizes."""
    count = header.shape[0]
    if header.extended_type in (b"FEI1", b"FEI2"):
        return _fei_fields(header, extended)
    if _is_serialem(header, extended):
        hundredths = np.ndarray(count, f"{header.byte_order}i2", extended, strides=header.integers)
        return VendorFields(tilts=hundredths / 100)
    if _is_old_fei(header, extended):
        floats = np.frombuffer(extended, f"{header.byte_order}f4", count * OLD_FEI_FLOATS)
        records = floats.reshape(count, OLD_FEI_FLOATS)
        return VendorFields(records[:, OLD_FEI_TILT], float(records[0, OLD_FEI_PIXEL_SIZE]))
    return VendorFields()


def _fei_fields(header: MrcHeader, extended: bytes) -> VendorFields:
    """Each record begins with its own length, which grows from version to version."""
    from mrcfile.dtypes import get_ext_header_dtype

    count = header.shape[0]
    dtype = get_ext_header_dtype(b"FEI1", header.byte_order)  # with which FEI2 begins too
    record_bytes = int.from_bytes(extended[:4], "little" if header.byte_order == "<" else "big")
    if record_bytes < dtype.itemsize or len(extended) < count * record_bytes:
        return VendorFields()
    records = np.ndarray(count, dtype, extended, strides=record_bytes)
    return VendorFields(np.array(records["Alpha tilt"]), float(records["Pixel size X"][0]))


def _is_serialem(header: MrcHeader, extended: bytes) -> bool:
    """Whether each frame has a record that begins with its tilt, in two bytes."""
    record_bytes = header.integers
    has_tilts = record_bytes >= 2 and bool(header.reals & SERIALEM_HAS_TILTS)
    return has_tilts and len(extended) >= header.shape[0] * record_bytes


def _is_old_fei(header: MrcHeader, extended: bytes) -> bool:
    has_its_size = len(extended) == OLD_FEI_RECORDS * OLD_FEI_RECORD_BYTES
    has_its_records = header.integers == 0 and header.reals == OLD_FEI_FLOATS
    return (has_its_size or has_its_records) and len(extended) >= header.shape[0] * OLD_FEI_RECORD_BYTES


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
    tilts, pixel_meters = vendor_fields(header, extended)

    name = basename(location)
    scan = RawScan("MRC", name, frames, is_tilt_series=True, files=[location])
    _follow_axis_order(scan, header)
    scan.angle_file = angle_file_of(location)
    if tilts is not None and np.isfinite(tilts).all() and 0 < np.ptp(tilts) <= 360:
        scan.angles = Angles(tilts.astype(np.float64), "deg", f"the header of {name}")

    # Sizes are rounded to the digits that a float32 holds.
    if SMALLEST_PIXEL < pixel_meters < LARGEST_PIXEL and not _was_binned(header, pixel_meters):
        scan.pixel_size = float(f"{pixel_meters * 1e9:.6g}")
        scan.unit = "nanometer"
    elif _has_cell(header):
        scan.pixel_size = float(f"{header.cell_width / header.samples_across:.6g}")
        scan.unit = "angstrom"
    if scan.unit:
        scan.notices.append(f"Pixel size: {scan.pixel_size:g} {scan.unit}, from the header of {name}.")

    mdoc_location = mdoc_location or mdoc.beside(location)
    if mdoc_location:
        _add_mdoc(scan, mdoc_location)
    return scan


def _follow_axis_order(scan: RawScan, header: MrcHeader) -> None:
    """MAPC, MAPR and MAPS say which of x, y and z the columns, rows and sections run along. Views lie along z."""
    if sorted(header.axis_order) != [1, 2, 3] or header.axis_order == (1, 2, 3) or len(scan.frames.source.shape) != 3:
        return
    stored = header.axis_order[::-1]
    scan.frames = replace(scan.frames, axes=tuple(stored.index(axis) for axis in (3, 2, 1)))
    scan.axes_are_stated = True
    scan.notices.append(f"The order of the axes follows MAPC, MAPR and MAPS, which are {header.axis_order}.")


def _add_mdoc(scan: RawScan, location: str) -> None:
    try:
        described = mdoc.Mdoc.at(location)
        if described.axis_deg and mdoc.is_of_another_stack(location, scan.files[0]):
            scan.notices.append(
                f"{described.name} is the raw stack's, so its tilt axis of {described.axis_deg:g}° is not applied. "
                f"If {scan.name} has not been turned upright, give that file as --angles."
            )
            described = replace(described, axis_deg=None)
        described.describe(scan)
    except DtomoError as error:  # such as that of a montage. The angles may still come from elsewhere.
        scan.warn(f"{basename(location)} is not used. {error}")
        if scan.angles is None and scan.angle_file is None:
            scan.angle_file = location  # so that its fault is the error, unless angles are given


def _images(location: str, header: MrcHeader) -> PlainArray:
    count, rows, columns = header.shape
    shape = header.shape if count > 1 else (rows, columns)  # a single image is a sinogram
    return PlainArray(location, HEADER_BYTES + header.extended_bytes, shape, header.dtype)


def _has_cell(header: MrcHeader) -> bool:
    is_dummy = header.cell_width == header.samples_across  # writers that know no size leave exactly one
    return header.samples_across > 0 and 0 < header.cell_width < np.inf and not is_dummy


def _was_binned(header: MrcHeader, pixel_meters: float) -> bool:
    """A program that bins a stack changes the main header, and leaves the camera's pixel in the extended one."""
    least, most = BINNINGS
    return _has_cell(header) and least < 1e-10 * header.cell_width / header.samples_across / pixel_meters < most
