"""The images in TIFF files, as one array that is read where it is indexed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from posixpath import basename
from typing import TYPE_CHECKING

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.store import files

if TYPE_CHECKING:
    from tifffile import TiffFile

UNCOMPRESSED = 1  # TIFF's code for it


@contextmanager
def _opened(location: str) -> Iterator["TiffFile"]:
    import tifffile

    try:
        with (
            files.filesystem(location).open(location, "rb") as file,
            tifffile.TiffFile(file, name=basename(location)) as tiff,
        ):
            yield tiff
    except DtomoError:
        raise
    except Exception as error:  # each codec has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error}") from error


@dataclass(frozen=True)
class Pages:
    """The images of one file, or the single images of many."""

    locations: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, locations: list[str]) -> "Pages":
        """Only the first file is looked into. The others are checked when they are read."""
        first = locations[0]
        with _opened(first) as tiff:
            page = tiff.pages[0]
            if page.axes.endswith("S") and not tiff.is_shaped:  # S stands for the samples of a pixel
                raise DtomoError(f"{first} is a colour image. Projections have one value a pixel.")
            shape = _shape_of(tiff)
            if _is_cut_short(tiff, shape):
                size = tiff.filehandle.size
                raise DtomoError(f"{first} is cut short: its header claims more than its {size:,} bytes hold.")
            if len(locations) == 1:
                return cls((first,), shape, page.dtype)
            if len(shape) > 2 and shape[0] > 1:
                raise DtomoError(f"{first} holds {shape[0]} images, but a series has one a file. Open that file alone.")
            return cls(tuple(locations), (len(locations), *shape[-2:]), page.dtype)

    @property
    def chunks(self) -> tuple[int, ...]:
        """One image."""
        if len(self.shape) == 2:
            return self.shape
        return (1, *self.shape[1:])

    def __getitem__(self, region: Region) -> np.ndarray:
        if len(self.locations) == 1:
            return self._from_one_file(self.locations[0], region)
        images = region[0]
        window = region[1:]
        return np.stack([self._single_image(location)[window] for location in self.locations[images]])

    def _from_one_file(self, location: str, region: Region) -> np.ndarray:
        """By the way that reads least."""
        with _opened(location) as tiff:
            has_a_page_for_each_image = (
                len(self.shape) == 3 and len(tiff.pages) == self.shape[0] and tiff.pages[0].shape == self.shape[1:]
            )
            if has_a_page_for_each_image:
                numbers = range(self.shape[0])[region[0]]
                window = region[1:]
                return np.stack([tiff.pages[number].asarray()[window] for number in numbers])
            start = tiff.series[0].dataoffset  # None unless the values lie plainly in the file
            if start is not None and not files.is_url(location):  # ImageJ's large stacks have a single page
                mapped = np.memmap(location, self.dtype.newbyteorder(tiff.byteorder), "r", start, self.shape)
                return np.array(mapped[region])
            return tiff.asarray()[region]

    def _single_image(self, location: str) -> np.ndarray:
        with _opened(location) as tiff:
            image = tiff.pages[0].asarray()
        if image.shape != self.shape[1:]:
            raise DtomoError(f"{location} is {image.shape}, but {self.locations[0]} is {self.shape[1:]}.")
        return image


def _shape_of(tiff: "TiffFile") -> tuple[int, ...]:
    shape = tuple(tiff.series[0].shape)
    # In a file that was written a page at a time, each page is a series of its own.
    if len(shape) == 2 and len(tiff.series) > 1 and all(series.shape == shape for series in tiff.series):
        return (len(tiff.series), *shape)
    return shape


def _is_cut_short(tiff: "TiffFile", shape: tuple[int, ...]) -> bool:
    """tifffile reads what it can of such a file, which would pass for a scan of fewer views."""
    first = tiff.pages[0]
    last = tiff.pages[-1]
    imagej_images = (tiff.imagej_metadata or {}).get("images", 1)
    claimed_values = max(prod(shape), imagej_images * first.size)
    needed_bytes = max(start + count for start, count in zip(last.dataoffsets, last.databytecounts, strict=True))
    if first.compression == UNCOMPRESSED:
        needed_bytes = max(needed_bytes, claimed_values * first.dtype.itemsize)

    # Each page points at the next one, and the true last one at zero.
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    points_onward = any(tiff.filehandle.read(tiff.tiff.offsetsize))
    return points_onward or needed_bytes > tiff.filehandle.size
