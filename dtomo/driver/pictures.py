"""A small picture of an iterate, for whoever watches a run."""

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in

SIDE = 256
LONGEST_CURVE = 1 << 20


def middle_slice(image: Vector) -> Scalar:
    """Of the first system, thinned to at most `SIDE` pixels a side."""
    shape = image.space.shape
    region = tuple(slice(0, min(length, LONGEST_CURVE)) for length in shape)
    if len(shape) == 3:
        region = (slice(shape[0] // 2, shape[0] // 2 + 1), *region[1:])
    home = next(k for k, own in enumerate(image.space.regions) if own[0].stop > region[0].start)
    return Scalar(lazy(_thinned, array_in(image, region, home), len(shape), small=True))


def _thinned(values: np.ndarray, axes: int) -> np.ndarray:
    values = values[..., 0] if values.ndim > axes else values
    values = values[0] if axes == 3 else values
    return values[(slice(None, None, -(-max(values.shape) // SIDE)),) * values.ndim].astype(np.float32)
