"""Filtered back-projection, and FDK for a cone: weigh the rays, filter each row, and smear the rows back."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, prod

import numpy as np

from dtomo import recycling
from dtomo.blocks import Vector, ratio
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import converted
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import is_offset_axis, ray_weights
from dtomo.kernels import fourier, team
from dtomo.kernels.convolution import convolve_rows
from dtomo.kernels.lane_fft import fast_length
from dtomo.operators.banded import BandedProjector
from dtomo.operators.choosing import grid_for, make_projector
from dtomo.operators.confined import FieldOfView
from dtomo.operators.linear_operator import Operator
from dtomo.operators.parallel_beam import ParallelProjector
from dtomo.operators.projector import Projector

FILTER_SECONDS_A_VALUE = 7e-9
FDK_SECONDS_A_SAMPLE = 4e-10  # one voxel in one view
FDK_SECONDS_A_COLUMN = 2e-8  # one column of a slab's voxels in one view, beside its samples
BLUR_REACH = 16  # columns
COARSE_WAVES = 100  # half-waves along a padded row that the coarse window lets through
CORNER_REACH = 1.5  # a grid's corners lie within this many radii of the axis
WIDER_THAN_VIEW = 1.1  # a grid of this many times the view's radius is meant to hold a wider object
CYLINDER_SHARE = 0.9  # of the grid's radius, which that object is taken to fill

# Windows on the ramp, over the frequency as a share of Nyquist's.
FILTERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def require_circular(A: Operator) -> CircularGeometry:
    """The geometry of `A`, which must be one that filtered back-projection can invert."""
    geometry = getattr(A, "geometry", None)
    if not isinstance(geometry, CircularGeometry):
        raise DtomoError(f"fbp needs a parallel-beam or circular cone-beam projector, not {A!r}. Use method='cgls'.")
    return geometry


def cost_in_products(A: Operator) -> float:
    """The time of filtered back-projection, over that of a product with A."""
    seconds = A.product_seconds
    if isinstance(A, BandedProjector):
        seconds = (FDK_SECONDS_A_SAMPLE + FDK_SECONDS_A_COLUMN / min(A.slab, A.grid.shape[0])) * A.views * A.domain.size
    return (seconds + FILTER_SECONDS_A_VALUE * A.range.size) / A.product_seconds


def filtered_backprojection(
    A: Operator, b: Vector, window: str, blur: float = 0.0, field: FieldOfView | None = None
) -> Vector:
    """`window` is one of `FILTERS`, or "coarse" for only the broad shape of the object.

    `blur` is the standard deviation of a Gaussian on top of that, in pixels. If only a `field` is of use, FDK saves
    a fifth of its work by leaving the rest zero.
    """
    geometry = require_circular(A)
    if not isinstance(A, Projector):  # a matrix that knows its rays, which are a cell apart
        grid = grid_for(geometry, (1, *A.image_shape), None)
        same_rays = make_projector(geometry, grid, None, "joseph").for_systems(A.domain.systems)
        return converted(filtered_backprojection(same_rays, converted(b, same_rays.range), window, blur), A.domain)
    rows, columns = geometry.detector_shape
    radius = A.grid.radius * geometry.magnification / geometry.pixel_size  # in pixels

    # The filtered rows reach beyond the detector, as far as the grid's corners do. An offset axis needs them there.
    columns_before = np.min(geometry.center)
    columns_after = columns - 1 - np.max(geometry.center)
    reach = min(CORNER_REACH * radius, 2 * columns)
    before = max(0, int(reach - columns_before) + 2)
    after = max(0, int(reach - columns_after) + 2)
    wide = geometry.replace(detector_shape=(rows, before + columns + after), center=geometry.center + before)

    is_wider_than_view = radius > WIDER_THAN_VIEW * max(columns_before, columns_after) + 1
    continued = _continuation(wide, before, after, radius if is_wider_than_view else 0.0)
    scale = (continued * geometry.magnification / geometry.pixel_size).astype(np.float32)
    if not is_offset_axis(geometry) and continued[before - 1]:  # the continued rays count like measured ones
        weights = ray_weights(wide).astype(np.float32, order="C")
    else:
        weights = np.pad(ray_weights(geometry).astype(np.float32, order="C"), ((0, 0), (before, after)), "edge")
    weights *= scale
    spare_columns = min(np.argmax(continued > 0), np.argmax(continued[::-1] > 0))

    blocks = []
    for block, (views, band, _) in zip(b.blocks, b.space.regions, strict=True):
        blocks.append(
            lazy(_filtered, block, wide, band, weights[views], before, spare_columns, window, blur, name="filter")
        )

    projector: Projector = replace(A, geometry=wide)
    filtered = Vector(projector.range, blocks)
    if isinstance(projector, ParallelProjector):
        return projector.back(filtered, least_reach=1.0)
    assert isinstance(projector, BandedProjector) and isinstance(geometry, ConeBeam)
    spans = np.column_stack((field.first, field.stop)) if field else None
    return projector.fdk_back(filtered, geometry.source_to_axis, spans)


def _continuation(wide: CircularGeometry, before: int, after: int, radius: float) -> np.ndarray:
    """One on the detector. Beyond it, the shadow of a cylinder that nearly fills a grid of this `radius`.

    A grid wider than the view says that the object is too. Cutting its shadow off would leave a bright rim.
    """
    columns = np.arange(wide.detector_shape[1])
    offsets = columns - np.mean(wide.center)
    shadow = np.sqrt(np.maximum((CYLINDER_SHARE * radius) ** 2 - offsets**2, 0))
    nearest_measured = columns.clip(before, len(columns) - after - 1)
    return np.where(nearest_measured == columns, 1.0, ratio(shadow, shadow[nearest_measured]))


def ramp_response(length: int, window: str) -> np.ndarray:
    """The ramp, from its sampled impulse response. Sampling |f| itself would lose the image's mean."""
    offsets = np.minimum(np.arange(length), length - np.arange(length))  # from zero, around the circle
    # The response is 1/4 at zero, −1/(πn)² at odd n, and zero at even n.
    impulse = np.zeros(length)
    impulse[0] = 0.25
    is_odd = offsets % 2 == 1
    impulse[is_odd] = -1 / (np.pi * offsets[is_odd]) ** 2

    frequency = 2 * np.fft.rfftfreq(length)  # as a share of Nyquist's
    ramp = np.fft.rfft(impulse).real
    if window == "coarse":
        return ramp * np.exp(-((frequency * length / COARSE_WAVES) ** 2))
    return ramp * FILTERS[window](frequency)


def _row_response(columns: int, length: int, window: str) -> np.ndarray:
    """The filter for a transform of this `length`. It depends on the row alone, whichever transform applies it."""
    own_length = fast_length(2 * columns)
    impulse = np.fft.irfft(ramp_response(own_length, window), own_length)
    farthest = min(columns - 1, (length - 1) // 2)
    offsets = np.arange(-farthest, farthest + 1)
    placed = np.zeros(length)
    placed[offsets] = impulse[offsets]
    return np.fft.rfft(placed).real


def _length_without_wrapping(columns: int, spare_columns: int) -> int:
    """Twice as far as any measured column lies from the row's other end. A blur reaches a little further still."""
    return fourier.fast_length(2 * min(columns, columns - spare_columns + BLUR_REACH))


def gaussian_response(length: int, blur: float) -> np.ndarray:
    return np.exp(-2 * (np.pi * blur * np.fft.rfftfreq(length)) ** 2)


def _slant(geometry: CircularGeometry, rows: slice) -> np.ndarray:
    """FDK's weights, as (column, row): the cosine of each ray's angle to the central ray."""
    columns = geometry.detector_shape[1]
    if not geometry.is_cone:
        return np.ones((columns, 1))
    across = (np.arange(columns)[:, None] - geometry.center) * geometry.pixel_size
    up = (np.arange(rows.start, rows.stop) - geometry.center_row) * geometry.pixel_size
    return geometry.source_to_detector / np.sqrt(geometry.source_to_detector**2 + across**2 + up**2)


def _filtered(
    block: np.ndarray,
    wide: CircularGeometry,
    rows: slice,
    weights: np.ndarray,
    before: int,
    spare_columns: int,
    window: str,
    blur: float,
) -> np.ndarray:
    """A block of (view, column, row), widened by `before` columns and more to those of `wide`, weighed and filtered.

    At least `spare_columns` at either end have no weight.
    """
    columns = wide.detector_shape[1]
    measured = np.ascontiguousarray(block, np.float32).reshape(*block.shape[:2], -1)  # any systems lie among the lanes
    slant = np.repeat(np.broadcast_to(_slant(wide, rows), (columns, block.shape[2])), prod(block.shape[3:]), axis=1)
    nearest_measured = (np.arange(columns) - before).clip(0, block.shape[1] - 1)
    length = _length_without_wrapping(columns, spare_columns)
    response = _row_response(columns, length, window) * gaussian_response(length, blur)
    result = recycling.empty((len(block), columns, measured.shape[2]))

    def filter_views(pairs: slice) -> None:
        views = slice(2 * pairs.start, 2 * pairs.stop)  # so that the threads change no rounding
        convolve_rows(result[views], measured[views], nearest_measured, weights[views], slant, response)

    team.share_out(filter_views, ceil(len(block) / 2))
    return result.reshape(len(block), columns, *block.shape[2:])
