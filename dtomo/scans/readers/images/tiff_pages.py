"""The images in a TIFF file, as one array that is read where it is indexed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from posixpath import basename
from typing import TYPE_CHECKING

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import DecodedWhole, check_size
from dtomo.scans.readers.images.bitmaps import grey_of, is_grey
from dtomo.scans.readers.images.plain_array import PlainArray, read_box
from dtomo.store.ranged_files import open_binary

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # TIFF and BigTIFF, each in both orders of bytes
# TIFF's codes.
UNCOMPRESSED = 1
RGB = 2


@contextmanager
def _opened(location: str) -> Iterator["TiffFile"]:
    import tifffile

    try:
        with open_binary(location) as file, tifffile.TiffFile(file, name=basename(location)) as tiff:
            yield tiff
    except DtomoError:
        raise
    except Exception as error:  # each codec has its own ways of failing on a damaged file
        raise DtomoError(f"Cannot read {location}: {error}") from error


def images_in(location: str, *, is_one_of_a_series: bool = False) -> ArraySource:
    """A TIFF's images: (row, column) if it holds one, and else (image, row, column)."""
    with _opened(location) as tiff:
        page = tiff.pages[0]
        check_size((1, page.imagelength, page.imagewidth), location)
        shape = _shape_of(tiff)
        if _is_cut_short(tiff, shape):
            size = tiff.filehandle.size
            raise DtomoError(f"{location} is cut short: its header claims more than its {size:,} bytes hold.")

        if _is_in_colour(tiff, is_one_of_a_series):
            _rows_of(page, slice(0, 1), location)  # which refuses true colours
            shape = (*shape[:-3], page.imagelength, page.imagewidth)
        elif len(tiff.series) == 1 and page.is_final and tiff.series[0].dataoffset is not None:
            return PlainArray(location, tiff.series[0].dataoffset, shape, page.dtype.newbyteorder(tiff.byteorder))

        image_shape = (page.imagelength, page.imagewidth)
        if shape not in (image_shape, (len(tiff.pages), *image_shape)):
            return DecodedWhole(partial(_whole_file, location), shape, page.dtype)
        tiff.pages.useframes = True  # which reads little of each page's tags
        offsets = tuple(tiff.pages[number].offset for number in range(prod(shape[:-2])))
        return _Pages(location, offsets, shape, page.dtype)


def rows_of_image(location: str, rows: slice) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the file's first image, and some of its rows."""
    with _opened(location) as tiff:
        page = tiff.pages[0]
        check_size((1, page.imagelength, page.imagewidth), location)
        return (page.imagelength, page.imagewidth), _rows_of(page, rows, location)


@dataclass(frozen=True)
class _Pages:
    """A page for each image. With their `offsets`, a reader need not walk through all the pages before its own."""

    location: str
    offsets: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        """One image."""
        return (1, *self.shape[-2:])[-len(self.shape) :]

    def __getitem__(self, region: Region) -> np.ndarray:
        import tifffile

        if len(self.shape) == 2:
            return rows_of_image(self.location, region[0])[1][:, region[1]]
        images = []
        with _opened(self.location) as tiff:
            for number in range(self.shape[0])[region[0]]:
                tiff.filehandle.seek(self.offsets[number])
                page = tifffile.TiffPage(tiff, index=number)
                images.append(_rows_of(page, region[1], self.location)[:, region[2]])
            return np.stack(images)


def _whole_file(location: str) -> np.ndarray:
    """All of a file, for images that do not lie one to a page, and are compressed."""
    with _opened(location) as tiff:
        return tiff.asarray()


def _rows_of(page: "TiffPage", rows: slice, location: str) -> np.ndarray:
    """Some rows of a page. Only the strips or tiles that hold them are read."""
    if _end_of(page) > page.parent.filehandle.size:  # newer versions of tifffile would fill the rest with zeros
        raise DtomoError(f"{location} is cut short.")
    wanted = range(page.imagelength)[rows]
    if page.axes == "YX" and page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return read_box(page.parent.filehandle, page.dataoffsets[0], page.shape, dtype, (rows, slice(None)))
    if page.axes == "YX" and len(wanted) < page.imagelength:
        return _decoded_rows(page, wanted)
    image = page.asarray(maxworkers=1)  # Dask owns the threads
    if page.axes == "SYX":
        image = np.moveaxis(image, 0, -1)
    return grey_of(image, location)[rows]


def _decoded_rows(page: "TiffPage", wanted: range) -> np.ndarray:
    height, width = page.chunks[-2:]  # of a strip or a tile
    across = -(-page.imagewidth // width)
    bands = range(wanted.start // height, (wanted.stop - 1) // height + 1)
    values = np.zeros((len(bands) * height, across * width), page.dtype)
    numbers = range(bands.start * across, bands.stop * across)
    offsets = [page.dataoffsets[number] for number in numbers]
    counts = [page.databytecounts[number] for number in numbers]
    for content, place in page.parent.filehandle.read_segments(offsets, counts):
        segment, _, _ = page.decode(content, numbers[place], jpegtables=page.jpegtables)
        if segment is not None:  # a tile of zeros may be left out
            band, column = divmod(place, across)
            image = segment[0, :, :, 0]
            values[band * height :, column * width :][: image.shape[0], : image.shape[1]] = image
    skipped = wanted.start - bands.start * height
    return values[skipped : skipped + len(wanted), : page.imagewidth]


def _is_in_colour(tiff: "TiffFile", is_one_of_a_series: bool) -> bool:
    """tifffile also saves any array with an axis of three or four as colours, and then records its shape."""
    page = tiff.pages[0]
    if page.samplesperpixel == 1:
        return False
    if page.axes.endswith("S"):  # S stands for the samples of a pixel
        return is_one_of_a_series or not tiff.is_shaped or is_grey(page.asarray())
    return page.photometric == RGB and (is_one_of_a_series or not tiff.is_shaped)


def _shape_of(tiff: "TiffFile") -> tuple[int, ...]:
    shape = tuple(tiff.series[0].shape)
    # In a file that was written a page at a time, each page is a series of its own.
    if len(shape) == 2 and len(tiff.series) > 1 and all(series.shape == shape for series in tiff.series):
        return (len(tiff.series), *shape)
    return shape


def _end_of(page: "TiffPage") -> int:
    """The byte of the file after its last strip or tile."""
    return int(max(start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True)))


def _is_cut_short(tiff: "TiffFile", shape: tuple[int, ...]) -> bool:
    """tifffile reads what it can of such a file, which would pass for a scan of fewer views."""
    first = tiff.pages[0]
    imagej_images = (tiff.imagej_metadata or {}).get("images", 1)
    claimed_values = max(prod(shape), imagej_images * first.size)
    needed_bytes = _end_of(tiff.pages[-1])
    if first.compression == UNCOMPRESSED:
        needed_bytes = max(needed_bytes, claimed_values * first.bitspersample // 8)

    # Each page points at the next one, and the true last one at zero.
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    points_onward = any(tiff.filehandle.read(tiff.tiff.offsetsize))
    return points_onward or needed_bytes > tiff.filehandle.size
