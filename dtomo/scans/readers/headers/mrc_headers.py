"""MRC's header, and the extended headers in which FEI and SerialEM keep the tilts."""

import struct
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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


@dataclass(frozen=True)
class Header:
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
    def parse(cls, head: bytes, byte_order: str) -> "Header":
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


def header_in(head: bytes) -> Header | None:
    """Old files have no machine stamp. In the right order of bytes the mode is known, and the sizes are the smaller."""
    if len(head) < HEADER_BYTES:
        return None
    readings = [Header.parse(head, byte_order) for byte_order in "<>"]
    sound = [header for header in readings if header.mode in MODES and min(header.shape) > 0]
    return min(sound, key=lambda header: max(header.shape), default=None)


class VendorFields(NamedTuple):
    tilts: np.ndarray | None = None  # in degrees
    pixel_meters: float = 0.0  # zero if it is not there


def vendor_fields(location: str, header: Header, extended: bytes) -> VendorFields:
    """What the `extended` header holds. Old files do not name its type, which is then told from its sizes."""
    count = header.shape[0]
    if header.extended_type in (b"FEI1", b"FEI2"):
        return _fei_fields(location, count)
    if _is_serialem(header, extended):
        hundredths = np.ndarray(count, f"{header.byte_order}i2", extended, strides=header.integers)
        return VendorFields(tilts=hundredths / 100)
    if _is_old_fei(header, extended):
        floats = np.frombuffer(extended, f"{header.byte_order}f4", count * OLD_FEI_FLOATS)
        records = floats.reshape(count, OLD_FEI_FLOATS)
        return VendorFields(records[:, OLD_FEI_TILT], float(records[0, OLD_FEI_PIXEL_SIZE]))
    return VendorFields()


def _fei_fields(location: str, count: int) -> VendorFields:
    import mrcfile

    with warnings.catch_warnings(action="ignore"), mrcfile.open(location, permissive=True, header_only=True) as file:
        records = file.indexed_extended_header
    if records is None or len(records) < count:
        return VendorFields()
    return VendorFields(np.array(records["Alpha tilt"][:count]), float(records["Pixel size X"][0]))


def _is_serialem(header: Header, extended: bytes) -> bool:
    """Whether each frame has a record that begins with its tilt, in two bytes."""
    record_bytes = header.integers
    has_tilts = record_bytes >= 2 and bool(header.reals & SERIALEM_HAS_TILTS)
    return has_tilts and len(extended) >= header.shape[0] * record_bytes


def _is_old_fei(header: Header, extended: bytes) -> bool:
    has_its_size = len(extended) == OLD_FEI_RECORDS * OLD_FEI_RECORD_BYTES
    has_its_records = header.integers == 0 and header.reals == OLD_FEI_FLOATS
    return (has_its_size or has_its_records) and len(extended) >= header.shape[0] * OLD_FEI_RECORD_BYTES
