"""MRC tilt series, also those of vendors whose headers break the standard."""

import os
import struct
import warnings
from typing import Any

import numpy as np

from dtomo.scans.raw import Angles, RawScan, check_size
from dtomo.scans.readers.beside import angle_file, require_local
from dtomo.scans.readers.npy import PlainArray

HEADER = 1024
MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
IMOD_STAMP = 1146047817


def _byte_order(head: bytes) -> str | None:
    """Old files have no machine stamp. In the right order the mode is known, and the sizes are the smaller."""
    fields = {order: struct.unpack(f"{order}4i", head[:16]) for order in "<>"}
    sound = [order for order, (*shape, mode) in fields.items() if mode in MODES and min(shape) > 0]
    return min(sound, key=lambda order: max(fields[order][:3]), default=None)


def recognises(head: bytes, size: int) -> bool:
    if len(head) < HEADER or (order := _byte_order(head)) is None:
        return False
    return head[208:211] == b"MAP" or sorted(struct.unpack(f"{order}3i", head[64:76])) in ([1, 2, 3], [0, 0, 0])


def read(location: str) -> RawScan:
    require_local(location, "MRC")
    with open(location, "rb") as file:
        head = file.read(HEADER)
        order = _byte_order(head) or "<"
        columns, rows, count, mode = struct.unpack(f"{order}4i", head[:16])
        check_size((count, rows, columns), location)
        (extra,), (stamp, flags) = struct.unpack(f"{order}I", head[92:96]), struct.unpack(f"{order}2i", head[152:160])
        is_unsigned = mode == 0 and stamp == IMOD_STAMP and not flags & 1
        dtype = np.dtype(order + ("u1" if is_unsigned else MODES[mode]))
        frames = PlainArray(
            location, HEADER + extra, (count, rows, columns) if count > 1 else (rows, columns), dtype
        ).frames()
        tilts, meters = _vendor_fields(location, head, file.read(min(extra, 1 << 26)), order, count)
    folder, name = os.path.split(location)
    scan = RawScan("MRC", name, frames, is_tilt_series=True, files=[location])
    scan.angle_file = angle_file(folder, stem=os.path.splitext(name)[0])
    if tilts is not None and np.isfinite(tilts).all() and 0 < np.ptp(tilts) <= 360:
        scan.angles = Angles(tilts.astype(np.float64), "deg", f"the header of {name}")
    (samples,), (cell,) = struct.unpack(f"{order}i", head[28:32]), struct.unpack(f"{order}f", head[40:44])
    if 1e-13 < meters < 1e-3:
        scan.geometry["pixel_size"], scan.unit = float(f"{meters * 1e9:.6g}"), "nanometer"
    elif samples > 0 and 0 < cell < np.inf and cell != samples:  # exactly one is the dummy that writers leave
        scan.geometry["pixel_size"], scan.unit = float(f"{cell / samples:.6g}"), "angstrom"
    return scan


def _vendor_fields(location: str, head: bytes, extended: bytes, order: str, count: int) -> tuple[Any, float]:
    """The tilts, and the pixel size in meters, where the extended header holds them."""
    integers, reals = struct.unpack(f"{order}2h", head[128:132])
    if head[104:108] in (b"FEI1", b"FEI2"):
        import mrcfile

        with (
            warnings.catch_warnings(action="ignore"),
            mrcfile.open(location, permissive=True, header_only=True) as file,
        ):
            records = file.indexed_extended_header
        if records is not None and len(records) >= count:
            return np.array(records["Alpha tilt"][:count]), float(records["Pixel size X"][0])
    elif (head[104:108] == b"SERI" or integers > 0) and reals & 1 and len(extended) >= count * integers >= 2 * count:
        return np.ndarray(count, f"{order}i2", extended, strides=integers) / 100, 0.0
    elif (len(extended) == 1024 * 128 or (integers, reals) == (0, 32)) and len(extended) >= count * 128:
        records = np.frombuffer(extended, f"{order}f4", count * 32).reshape(count, 32)  # FEI's old layout
        return records[:, 0], float(records[0, 11])
    return None, 0.0
