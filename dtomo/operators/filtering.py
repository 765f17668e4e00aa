"""Filtered back-projection, and FDK for a cone: weigh the rays, filter each row, and smear the rows back."""

from dataclasses import replace
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import ray_weights
from dtomo.operators.banded import BandedProjector
from dtomo.operators.base import Operator
from dtomo.operators.parallel import ParallelProjector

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
    geometry = require_circular(A)
    # The filtered rows reach beyond the detector, as far as the grid's corners do. An offset axis needs them there.
    rows, columns = geometry.detector_shape
    reach = min(
        np.hypot(*np.multiply(A.grid.shape, A.grid.voxel)[1:]) / 2 * geometry.magnification / geometry.pixel_size,
        2 * columns,
    )
    before, after = (
        max(0, int(reach - room) + 2) for room in (np.min(geometry.center), columns - 1 - np.max(geometry.center))
    )
    wide = replace(
        A, geometry=geometry.replace(detector_shape=(rows, before + columns + after), center=geometry.center + before)
    )
    places = zip(b.blocks, b.space.regions, strict=True)
    blocks = [
        lazy(_filtered, block, geometry, region, window, before, after, name="filter") for block, region in places
    ]
    if isinstance(wide, ParallelProjector):
        return wide.back(Vector(wide.range, blocks), least_reach=1.0)
    assert isinstance(wide, BandedProjector)
    return wide.back(Vector(wide.range, blocks), source_to_axis=geometry.source_to_axis)


def ramp_response(length: int, window: str) -> np.ndarray:
    """From the ramp's sampled impulse response. Sampling |f| itself would lose the image's mean."""
    offsets = np.minimum(np.arange(length), length - np.arange(length))
    impulse = np.where(offsets % 2, -1 / (np.pi * np.maximum(offsets, 1)) ** 2, 0.25 * (offsets == 0))
    return np.fft.rfft(impulse).real * FILTERS[window](2 * np.fft.rfftfreq(length))


def _filtered(block: np.ndarray, geometry: Any, region: Any, window: str, before: int, after: int) -> np.ndarray:
    from scipy import fft

    views, rows, _ = region
    columns, lanes = block.shape[1], (1,) * (block.ndim - 3)
    weights = ray_weights(geometry)[views] * geometry.magnification / geometry.pixel_size
    slant = np.ones((columns, 1))
    if isinstance(geometry, ConeBeam):
        across = (np.arange(columns)[:, None] - geometry.center) * geometry.pixel_size
        up = (np.arange(rows.start, rows.stop) - geometry.center_row) * geometry.pixel_size
        slant = geometry.source_to_detector / np.sqrt(geometry.source_to_detector**2 + across**2 + up**2)
    length = fft.next_fast_len(2 * (columns + max(before, after)), real=True)
    response = ramp_response(length, window).astype(np.float32).reshape(-1, 1, *lanes)
    result = np.empty((len(block), before + columns + after, *block.shape[2:]), np.float32)
    for view, weight in enumerate(weights):
        scale = (weight[:, None] * slant).astype(np.float32)
        spectrum = fft.rfft(block[view] * scale.reshape(scale.shape + lanes), length, axis=0)
        result[view] = fft.irfft(spectrum * response, length, axis=0)[np.arange(-before, columns + after)]
    return result
