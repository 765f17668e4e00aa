"""A picture of an iterate, for whoever watches a run."""

from collections.abc import Callable
from math import ceil

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in

SIDE = 256
LONGEST_CURVE = 1 << 20  # of a longer vector only the beginning is shown


def middle_slice(image: Vector, kept: Region | None) -> Scalar:
    """That of the first system, or all of an image with fewer axes."""
    region = kept or tuple(slice(0, length) for length in image.space.shape)
    return _shown(image, region, _plane)


def small_picture(image: Vector) -> Scalar:
    """The middle slice, thinned to at most `SIDE` pixels a side."""
    return _shown(image, tuple(slice(0, min(length, LONGEST_CURVE)) for length in image.space.shape), thinned)


def _shown(image: Vector, region: Region, show: Callable[[np.ndarray, int], np.ndarray]) -> Scalar:
    if len(region) == 3:
        middle = (region[0].start + region[0].stop) // 2
        region = (slice(middle, middle + 1), *region[1:])
    # It is made beside the first block that it touches, so that only the picture travels.
    home = next(home for home, block in enumerate(image.space.regions) if block[0].stop > region[0].start)
    return Scalar(lazy(show, array_in(image, region, home), len(region), small=True))


def _plane(values: np.ndarray, image_axes: int) -> np.ndarray:
    if values.ndim > image_axes:  # the last axis is that of the systems
        values = values[..., 0]
    return np.array(values[0] if image_axes == 3 else values)


def thinned(values: np.ndarray, image_axes: int) -> np.ndarray:
    values = _plane(values, image_axes)
    stride = ceil(max(values.shape) / SIDE)
    on_each_axis = (slice(None, None, stride),) * values.ndim
    return values[on_each_axis].astype(np.float32)
