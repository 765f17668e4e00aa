"""NumPy's .npy, and any other array that lies plainly in a file."""

import os
from dataclasses import dataclass
from math import prod
from typing import Any, Literal

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Frames, RawScan
from dtomo.scans.readers.beside import angle_file, require_local


@dataclass(frozen=True)
class PlainArray:
    location: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"] = "C"

    def frames(self) -> Frames:
        frames, size = Frames.of(self, self.location), os.path.getsize(self.location)
        if (needed := self.offset + prod(self.shape) * self.dtype.itemsize) > size:
            raise DtomoError(
                f"{self.location} is cut short: images of {self.shape} need {needed:,} bytes, and it has {size:,}."
            )
        return frames

    def __getitem__(self, region: Any) -> np.ndarray:
        return np.array(np.memmap(self.location, self.dtype, "r", self.offset, self.shape, self.order)[region])


def recognises(head: bytes, size: int) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(location: str) -> RawScan:
    require_local(location, ".npy")
    with open(location, "rb") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        array = PlainArray(location, file.tell(), shape, dtype, "F" if by_columns else "C")
    folder, name = os.path.split(location)
    beside = angle_file(folder, stem=os.path.splitext(name)[0])
    return RawScan("NumPy", name, array.frames(), angle_file=None if beside == location else beside, files=[location])
