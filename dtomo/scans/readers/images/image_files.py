"""Files that hold nothing but images, whatever their format: one such file, or a series with an image in each."""

from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import Concatenated, DecodedWhole, Frames
from dtomo.scans.readers.images import bitmaps, dicom, edf, fits, headerless, tiff_pages
from dtomo.scans.readers.images.plain_array import PlainArray
from dtomo.store import files
from dtomo.store.ranged_files import first_bytes

_SIGNATURES = {
    "TIFF": tiff_pages.SIGNATURES,
    "FITS": (fits.SIGNATURE,),
    "PNG": (bitmaps.PNG_SIGNATURE,),
    "JPEG": (bitmaps.JPEG_SIGNATURE,),
}
_DECODERS = dict.fromkeys(("PNG", "BMP", "JPEG"), bitmaps.decoded) | {"EDF": edf.decoded, "DICOM": dicom.decoded}
_ROW_READERS = {"TIFF": tiff_pages.rows_of_image, "FITS": fits.rows_of_image}  # the others are decoded whole
_SIGNATURE_BYTES = 1 << 11
WORTH_OPENING_BYTES = 1 << 18  # that take as long to read as a file takes to open


def format_of(head: bytes) -> str | None:
    """The format of a file that begins with these bytes."""
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name
    if dicom.recognises(head):
        return "DICOM"
    if edf.recognises(head):
        return "EDF"
    is_bmp = head.startswith(bitmaps.BMP_SIGNATURE) and not any(head[6:10])  # those four bytes are reserved
    return "BMP" if is_bmp else None


def format_at(location: str) -> str:
    if location.lower().endswith(headerless.SUFFIXES):  # whose first values may look like any signature
        return "raw"
    name = format_of(first_bytes(location, _SIGNATURE_BYTES))
    if name is None:
        raise DtomoError(f"Cannot read {location}: it is not a TIFF, FITS, PNG, BMP, JPEG, EDF or DICOM image.")
    return name


def images_in(location: str, *, is_one_of_a_series: bool = False) -> ArraySource:
    """A file's images: (row, column) if it holds one, and else (image, row, column)."""
    name = format_at(location)
    if name == "TIFF":
        return tiff_pages.images_in(location, is_one_of_a_series=is_one_of_a_series)
    if name == "FITS":
        return fits.images_in(location)
    if name == "raw":
        return headerless.images_in(location)
    images = _DECODERS[name](location)
    return DecodedWhole(partial(_DECODERS[name], location), images.shape, images.dtype)


def notices_on(location: str, images: ArraySource) -> list[str]:
    """What a user should know of this file's format."""
    name = format_at(location)
    if name == "JPEG":
        return ["JPEG is lossy, and a camera may have bent its greys, so the volume's values are only rough."]
    if name == "raw":
        return [f"The raw frames are taken as {images.dtype}. If they are not, add their type to --raw-frames."]
    return dicom.notices_on(location) if name == "DICOM" else []


def series_of(locations: list[str]) -> ArraySource:
    """The images of these files in their order, however many each holds."""
    first = images_in(locations[0], is_one_of_a_series=True)
    if (len(first.shape) == 2 or first.shape[0] == 1) and format_at(locations[0]) != "raw":
        return ImageSeries.of(locations)
    stacks = {location: images_in(location, is_one_of_a_series=True) for location in locations}
    return Concatenated.of({name: Frames.of(stack, name, image_is="frame") for name, stack in stacks.items()})


@dataclass(frozen=True)
class ImageSeries:
    """The single images of many files."""

    locations: tuple[str, ...]
    format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_plain: bool = False  # whether the files are on a file system, and not compressed

    @classmethod
    def of(cls, locations: list[str]) -> "ImageSeries":
        """The series of these files. Only the first is looked into. The others are checked when they are read."""
        first = locations[0]
        images = images_in(first, is_one_of_a_series=True)
        if len(images.shape) > 2 and images.shape[0] > 1:
            raise DtomoError(
                f"{first} holds {images.shape[0]} images, but a series has one a file. Open that file alone."
            )
        is_plain = isinstance(images, PlainArray) and not files.is_url(first)
        return cls(tuple(locations), format_at(first), (len(locations), *images.shape[-2:]), images.dtype, is_plain)

    @property
    def chunks(self) -> tuple[int, ...]:
        """One image."""
        return (1, *self.shape[1:])

    @property
    def least_read(self) -> tuple[int, ...]:
        """See `Frames.least_rows`."""
        if not self.is_plain:
            return self.chunks
        columns = self.shape[2]
        return 1, min(self.shape[1], ceil(WORTH_OPENING_BYTES / (columns * self.dtype.itemsize))), columns

    def __getitem__(self, region: Region) -> np.ndarray:
        images, rows, columns = region
        return np.stack([self._rows(location, rows)[:, columns] for location in self.locations[images]])

    def _rows(self, location: str, rows: slice) -> np.ndarray:
        if self.format in _ROW_READERS:
            shape, values = _ROW_READERS[self.format](location, rows)
        else:
            image = _DECODERS[self.format](location)
            shape, values = image.shape, image[rows]
        if shape != self.shape[1:]:
            raise DtomoError(f"{location} is {shape}, but {self.locations[0]} is {self.shape[1:]}.")
        return values
