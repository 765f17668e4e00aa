"""PNG and BMP, which can only be decoded whole."""

import struct
from dataclasses import dataclass

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.readers.images.grey import grey_of
from dtomo.store.ranged_files import open_binary

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
BMP_SIGNATURE = b"BM"


def _image(location: str) -> np.ndarray:
    import imagecodecs

    with open_binary(location) as file:
        content = file.read()
    try:
        if content.startswith(PNG_SIGNATURE):
            width, height = struct.unpack_from(">II", content, 16)
            decode = imagecodecs.png_decode
        else:
            width, height = struct.unpack_from("<ii", content, 18)
            decode = imagecodecs.bmp_decode
        check_size((1, abs(height), width), location)
        return grey_of(decode(content), location)
    except (struct.error, ValueError, RuntimeError) as error:
        raise DtomoError(f"Cannot read {location}: {error}") from error


@dataclass(frozen=True)
class Bitmap:
    location: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        return _image(self.location)[region]


def images_in(location: str) -> Bitmap:
    image = _image(location)
    return Bitmap(location, image.shape, image.dtype)


def rows_of_image(location: str, rows: slice) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the image, and some of its rows."""
    image = _image(location)
    return image.shape, image[rows]
