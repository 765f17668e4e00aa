"""NumPy's .npy."""

from posixpath import basename

import numpy as np

from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import angle_file_of
from dtomo.scans.readers.images.plain_array import PlainArray
from dtomo.store.ranged_files import open_binary


def recognises(head: bytes, size: int) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(location: str) -> RawScan:
    with open_binary(location) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, by_columns, dtype = np.lib.format.read_array_header_2_0(file)
        array = PlainArray(location, file.tell(), shape, dtype, "F" if by_columns else "C")
    return RawScan("NumPy", basename(location), array.frames(), angle_file=angle_file_of(location), files=[location])
