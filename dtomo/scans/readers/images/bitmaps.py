"""PNG, BMP and JPEG, which can only be decoded whole, and grey images of any format that were saved in colour."""

import struct

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.store.ranged_files import open_binary

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
BMP_SIGNATURE = b"BM"
JPEG_SIGNATURE = b"\xff\xd8\xff"
NEARLY_GREY = 8  # of 255 levels between the channels, as JPEG and a camera's white balance leave them


def decoded(location: str) -> np.ndarray:
    import imagecodecs

    with open_binary(location) as file:
        content = file.read()
    try:
        if content.startswith(JPEG_SIGNATURE):  # whose sides have 16 bits
            return _grey_of_a_jpeg(imagecodecs.jpeg_decode(content), location)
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


def _grey_of_a_jpeg(image: np.ndarray, location: str) -> np.ndarray:
    if image.ndim == 3 and np.ptp(image, axis=2).mean() <= NEARLY_GREY:
        return image[..., 1]
    return grey_of(image, location)


def is_grey(image: np.ndarray) -> bool:
    """Whether an image of (row, column, channel) is grey. A second channel of two, or a fourth, is the opacity."""
    colours = image[..., :3] if image.shape[-1] > 2 else image[..., :1]
    return bool((colours == colours[..., :1]).all())


def grey_of(image: np.ndarray, location: str) -> np.ndarray:
    """(row, column), from that or from (row, column, channel)."""
    if image.ndim == 2:
        return image
    if not is_grey(image):
        raise DtomoError(f"{location} is a colour image, whose channels differ. Projections have one value a pixel.")
    return image[..., 0]
