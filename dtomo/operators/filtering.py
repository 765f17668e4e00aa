"""Filtered back-projection, and FDK for a cone: weigh the rays, filter each row, and smear the rows back."""

from dataclasses import replace
from typing import Any

import numpy as np

from dtomo.blocks import Vector, ratio
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import is_offset_axis, ray_weights
from dtomo.operators.linear_operator import Operator
from dtomo.operators.parallel_beam import ParallelProjector

COARSE_WAVES = 100  # half-waves along a padded row that the coarse window lets through
# Windows on the ramp, over the frequency as a share of Nyquist's.
FILTERS: dict[str, Any] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def require_circular(A: Operator) -> Any:
    geometry = getattr(A, "geometry", None)
    if not isinstance(geometry, CircularGeometry):
        raise DtomoError(f"fbp needs a parallel-beam or circular cone-beam projector, not {A!r}. Use method='cgls'.")
    return geometry


def filtered_backprojection(A: Any, b: Vector, window: str) -> Vector:
    """`window` is one of `FILTERS`, or "coarse" for only the broad shape of the object."""
    geometry = require_circular(A)
    rows, columns = geometry.detector_shape
    radius = A.grid.radius * geometry.magnification / geometry.pixel_size
    # The filtered rows reach beyond the detector, as far as the grid's corners do. An offset axis needs them there.
    rooms = np.min(geometry.center), columns - 1 - np.max(geometry.center)
    before, after = (max(0, int(min(1.5 * radius, 2 * columns) - room) + 2) for room in rooms)
    wide = geometry.replace(detector_shape=(rows, before + columns + after), center=geometry.center + before)
    continued = _continuation(wide, before, after, radius if radius > 1.1 * max(rooms) + 1 else 0.0)
    weights = (
        ray_weights(wide)
        if not is_offset_axis(geometry) and continued[before - 1]
        else np.pad(ray_weights(geometry), ((0, 0), (before, after)), "edge")
    )
    weights = weights * continued * geometry.magnification / geometry.pixel_size
    places = zip(b.blocks, b.space.regions, strict=True)
    blocks = [
        lazy(_filtered, block, wide, region[1], weights[region[0]], before, window, name="filter")
        for block, region in places
    ]
    A = replace(A, geometry=wide)
    if isinstance(A, ParallelProjector):
        return A.back(Vector(A.range, blocks), least_reach=1.0)
    return A.back(Vector(A.range, blocks), source_to_axis=geometry.source_to_axis)


def _continuation(wide: Any, before: int, after: int, radius: float) -> np.ndarray:
    """One on the detector. Beyond it, the shadow of a cylinder that nearly fills a grid of this `radius`.

    A grid wider than the view says that the object is too. Cutting its shadow off would leave a bright rim.
    """
    offsets = np.arange(wide.detector_shape[1]) - np.mean(wide.center)
    shadow = np.sqrt(np.maximum((0.9 * radius) ** 2 - offsets**2, 0))
    nearest = np.arange(len(offsets)).clip(before, len(offsets) - after - 1)
    return np.where(nearest == np.arange(len(offsets)), 1.0, ratio(shadow, shadow[nearest]))


def ramp_response(length: int, window: str) -> np.ndarray:
    """From the ramp's sampled impulse response. Sampling |f| itself would lose the image's mean."""
    offsets, frequency = np.minimum(np.arange(length), length - np.arange(length)), 2 * np.fft.rfftfreq(length)
    impulse = np.where(offsets % 2, -1 / (np.pi * np.maximum(offsets, 1)) ** 2, 0.25 * (offsets == 0))
    shape = np.exp(-((frequency * length / COARSE_WAVES) ** 2)) if window == "coarse" else FILTERS[window](frequency)
    return np.fft.rfft(impulse).real * shape


def _filtered(block: np.ndarray, wide: Any, rows: slice, weights: np.ndarray, before: int, window: str) -> np.ndarray:
    from scipy import fft

    columns, lanes = wide.detector_shape[1], (1,) * (block.ndim - 3)
    slant = np.ones((columns, 1))
    if isinstance(wide, ConeBeam):
        across = (np.arange(columns)[:, None] - wide.center) * wide.pixel_size
        up = (np.arange(rows.start, rows.stop) - wide.center_row) * wide.pixel_size
        slant = wide.source_to_detector / np.sqrt(wide.source_to_detector**2 + across**2 + up**2)
    length = fft.next_fast_len(2 * columns, real=True)
    measured = (np.arange(columns) - before).clip(0, block.shape[1] - 1)
    response = ramp_response(length, window).astype(np.float32).reshape(-1, 1, *lanes)
    result = np.empty((len(block), columns, *block.shape[2:]), np.float32)
    for view, weight in enumerate(weights):
        scale = (weight[:, None] * slant).astype(np.float32)
        spectrum = fft.rfft(block[view, measured] * scale.reshape(scale.shape + lanes), length, axis=0)
        result[view] = fft.irfft(spectrum * response, length, axis=0)[:columns]
    return result
