"""Grey images that were saved in colour."""

import numpy as np

from dtomo.errors import DtomoError


def is_grey(image: np.ndarray) -> bool:
    """Of (row, column, channel). A second channel of two, or a fourth, is the opacity."""
    colours = image[..., :3] if image.shape[-1] > 2 else image[..., :1]
    return bool((colours == colours[..., :1]).all())


def grey_of(image: np.ndarray, location: str) -> np.ndarray:
    """(row, column), from that or from (row, column, channel)."""
    if image.ndim == 2:
        return image
    if not is_grey(image):
        raise DtomoError(f"{location} is a colour image, whose channels differ. Projections have one value a pixel.")
    return image[..., 0]
