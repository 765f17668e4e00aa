"""An array that lies plainly in a file, behind a header, as in .npy, MRC and most TIFFs."""

from dataclasses import dataclass
from math import prod
from typing import BinaryIO, Literal

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.store import files
from dtomo.store.ranged_files import open_binary


@dataclass(frozen=True)
class PlainArray:
    location: str
    offset: int  # bytes before the first value
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"] = "C"

    def frames(self) -> Frames:
        frames = Frames.of(self, self.location)
        size = files.filesystem(self.location).size(self.location)
        needed = self.offset + prod(self.shape) * self.dtype.itemsize
        if needed > size:
            raise DtomoError(
                f"{self.location} is cut short: images of {self.shape} need {needed:,} bytes, and it has {size:,}."
            )
        return frames

    @property
    def least_read(self) -> tuple[int, ...]:
        """One line of the file. See `Frames.least_rows`."""
        if files.is_url(self.location):
            return self.shape
        others = (1,) * (len(self.shape) - 1)
        return (*others, self.shape[-1]) if self.order == "C" else (self.shape[0], *others)

    def __getitem__(self, region: Region) -> np.ndarray:
        if not files.is_url(self.location):
            mapped = np.memmap(self.location, self.dtype, "r", self.offset, self.shape, self.order)
            return np.array(mapped[region])  # a copy, so that the file is let go
        with open_binary(self.location) as file:
            if self.order == "F":
                return read_box(file, self.offset, self.shape[::-1], self.dtype, region[::-1]).T
            return read_box(file, self.offset, self.shape, self.dtype, region)


def read_box(file: BinaryIO, offset: int, shape: tuple[int, ...], dtype: np.dtype, region: Region) -> np.ndarray:
    """Part of an array that begins at `offset`, in C's order. Rows are read whole, and images only where needed."""
    wanted = range(shape[0])[region[0]]
    step = prod(shape[1:]) * dtype.itemsize
    if len(shape) == 3 and len(range(shape[1])[region[1]]) < shape[1]:
        return np.stack([read_box(file, offset + image * step, shape[1:], dtype, region[1:]) for image in wanted])
    file.seek(offset + wanted.start * step)
    values = np.frombuffer(file.read(len(wanted) * step), dtype).reshape(len(wanted), *shape[1:])
    return values[:, *region[1:]]
