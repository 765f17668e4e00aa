"""The right projector for a geometry."""

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_types import ShapeLike
from dtomo.errors import DtomoError, positive_number, shape_of, whole_number
from dtomo.geometry import ConeBeam, Geometry, Grid, ParallelBeam
from dtomo.operators.banded import BandedProjector
from dtomo.operators.fan_beam import FanProjector, is_a_level_fan
from dtomo.operators.fourier_beam import FourierProjector
from dtomo.operators.parallel_beam import ParallelProjector
from dtomo.operators.projector import Projector

# A voxel's size in pixels. Beyond these, two units have been mixed.
SMALLEST_VOXEL = 1 / 64
LARGEST_VOXEL = 64

# Joseph's model is exact in its zeros and needs less memory, so the Fourier model must be clearly quicker.
CLEARLY_QUICKER = 2.0
WORTH_SAVING_SECONDS = 0.25  # of a product on one core


def grid_for(geometry: Geometry, volume_shape: ShapeLike | None = None, voxel_size: ArrayLike | None = None) -> Grid:
    """The grid that a user asked for, checked, with the geometry's defaults for what is None."""
    if not isinstance(geometry, Geometry):
        raise DtomoError(f"Expected a ParallelBeam, ConeBeam or VectorGeometry, not a {type(geometry).__name__}.")
    shape = None if volume_shape is None else _checked_shape(geometry, volume_shape)
    voxel = None if voxel_size is None else _checked_voxel(geometry, voxel_size)
    return geometry.grid(shape, voxel)


def _checked_shape(geometry: Geometry, volume_shape: ShapeLike) -> tuple[int, ...]:
    shape = shape_of("volume_shape", volume_shape, (2, 3))
    if len(shape) == 2:  # that of a slice, and there is one for each row of the detector
        return (geometry.detector_shape[0], *shape)
    return shape


def _checked_voxel(geometry: Geometry, voxel_size: ArrayLike) -> tuple[float, ...]:
    sizes = np.ravel(voxel_size).tolist()
    if len(sizes) not in (1, 3):
        raise DtomoError(f"voxel_size must be one number, or three for (z, y, x), not {voxel_size!r}.")
    voxel = tuple(positive_number("voxel_size", size) for size in sizes)
    pixel = geometry.pixel_at_axis
    if not all(SMALLEST_VOXEL <= size / pixel <= LARGEST_VOXEL for size in voxel):
        raise DtomoError(f"voxel_size {sizes} is far from a pixel at the axis, {pixel:g}. They must share one unit.")
    return voxel


def make_projector(geometry: Geometry, grid: Grid, block_slices: int | None = None, model: str = "joseph") -> Projector:
    """The projector, in its fastest cut for one thread."""
    if block_slices is not None:
        block_slices = whole_number("block_slices", block_slices)
    if model == "auto":
        model = quicker_model(geometry, grid)
    projector: Projector
    if model == "fourier":
        if not isinstance(geometry, ParallelBeam):
            raise DtomoError(
                "model='fourier' rests on the projection-slice theorem, and is for a ParallelBeam geometry. "
                f"This is a {type(geometry).__name__}: use model='joseph' or 'auto'."
            )
        projector = FourierProjector(geometry, grid, block_slices)
    elif isinstance(geometry, ParallelBeam):
        projector = ParallelProjector(geometry, grid, block_slices)
    elif isinstance(geometry, ConeBeam) and is_a_level_fan(geometry, grid):
        projector = FanProjector(geometry, grid, block_slices)
    else:
        projector = BandedProjector(geometry, grid, block_slices)
    return next(projector.cuts(threads=1))


def quicker_model(geometry: Geometry, grid: Grid, systems: int | None = None) -> str:
    """The model that is predicted to be quicker on one core, so that the result does not depend on the workers."""
    if not isinstance(geometry, ParallelBeam):
        return "joseph"
    joseph, fourier = (
        next(kind(geometry, grid, systems=systems).cuts(threads=1)).product_seconds
        for kind in (ParallelProjector, FourierProjector)
    )
    if joseph > CLEARLY_QUICKER * fourier and joseph - fourier > WORTH_SAVING_SECONDS:
        return "fourier"
    return "joseph"
