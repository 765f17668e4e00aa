"""Raw frames, which are bare numbers whose shape the user has to give."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import isqrt

import numpy as np

from dtomo.errors import DtomoError
from dtomo.options.scan_options import RawFrames
from dtomo.scans.frames import check_size
from dtomo.scans.readers.images.plain_array import PlainArray
from dtomo.store import files

SUFFIXES = (".raw", ".bin")
_TYPES_BY_SIZE = {1: "uint8", 4: "float32"}  # of a file, in bytes for each pixel of a frame. Any other has uint16.

# It holds for whichever file is opened for a scan, as a view, a flat or a dark, and concerns no other format.
_layout: ContextVar[RawFrames | None] = ContextVar("layout", default=None)


@contextmanager
def laid_out_as(layout: RawFrames | None) -> Iterator[None]:
    token = _layout.set(layout)
    try:
        yield
    finally:
        _layout.reset(token)


def images_in(location: str) -> PlainArray:
    size = files.filesystem(location).size(location)
    layout = _layout.get()
    if layout is None:
        side = isqrt(size // 2)
        example = f"{side},{side}" if 2 * side**2 == size else "1024,2048"
        raise DtomoError(
            f"{location} is a raw file of {size:,} bytes, which does not say its shape. Give the rows and columns of a "
            f"frame, as in --raw-frames {example}, and after them its type and the bytes of any header, if need be."
        )
    pixels = layout.rows * layout.columns
    content_bytes = size - layout.header_bytes
    try:
        dtype = np.dtype(layout.dtype or _TYPES_BY_SIZE.get(content_bytes // pixels, "uint16"))
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise DtomoError(f"--raw-frames knows no type {layout.dtype!r}. Give one such as uint16, float32 or '>u2'.")
    count, rest = divmod(content_bytes, pixels * dtype.itemsize)
    if rest or count < 1:
        raise DtomoError(
            f"{location} has {content_bytes:,} bytes, which are no whole frames of {layout.rows}×{layout.columns} "
            f"{dtype.name}. Check --raw-frames ROWS,COLUMNS,TYPE,HEADER_BYTES."
        )
    shape = count, layout.rows, layout.columns
    check_size(shape, location)
    return PlainArray(location, layout.header_bytes, shape[count == 1 :], dtype)
