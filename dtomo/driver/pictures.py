"""A small picture of an iterate, for whoever watches a run."""

from math import ceil

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in

SIDE = 256
LONGEST_CURVE = 1 << 20  # of a longer vector only the beginning is shown


def middle_slice(image: Vector) -> Scalar:
    """The middle slice of the first system, thinned to at most `SIDE` pixels a side."""
    shape = image.space.shape
    region = tuple(slice(0, min(length, LONGEST_CURVE)) for length in shape)
    if len(shape) == 3:
        middle = shape[0] // 2
        region = (slice(middle, middle + 1), *region[1:])
    # It is thinned beside the first block that it touches, so that only the small picture travels.
    home = next(home for home, block in enumerate(image.space.regions) if block[0].stop > region[0].start)
    values = array_in(image, region, home)
    return Scalar(lazy(thinned, values, len(shape), small=True))


def thinned(values: np.ndarray, image_axes: int) -> np.ndarray:
    if values.ndim > image_axes:  # the last axis is that of the systems
        values = values[..., 0]
    if image_axes == 3:
        values = values[0]
    stride = ceil(max(values.shape) / SIDE)
    on_each_axis = (slice(None, None, stride),) * values.ndim
    return values[on_each_axis].astype(np.float32)
