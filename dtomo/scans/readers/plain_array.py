"""An array that lies plainly in a file, behind a header, as in .npy and MRC."""

import os
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames


@dataclass(frozen=True)
class PlainArray:
    location: str
    offset: int  # bytes before the first value
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Literal["C", "F"] = "C"

    def frames(self) -> Frames:
        frames = Frames.of(self, self.location)
        size = os.path.getsize(self.location)
        needed = self.offset + prod(self.shape) * self.dtype.itemsize
        if needed > size:
            raise DtomoError(
                f"{self.location} is cut short: images of {self.shape} need {needed:,} bytes, and it has {size:,}."
            )
        return frames

    def __getitem__(self, region: Region) -> np.ndarray:
        mapped = np.memmap(self.location, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[region])  # a copy, so that the file is let go
