"""NumPy's .npy."""

import os

import numpy as np

from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import angle_file, require_local
from dtomo.scans.readers.plain_array import PlainArray


def recognises(head: bytes, size: int) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(location: str) -> RawScan:
    require_local(location, ".npy")
    with open(location, "rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, by_columns, dtype = np.lib.format.read_array_header_2_0(file)
        array = PlainArray(location, file.tell(), shape, dtype, "F" if by_columns else "C")
    folder, name = os.path.split(location)
    angles = angle_file(folder, stem=os.path.splitext(name)[0])
    if angles == location:  # a scan called tilt_series.npy is named like a file of angles
        angles = None
    return RawScan("NumPy", name, array.frames(), angle_file=angles, files=[location])
