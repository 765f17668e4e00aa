"""The right projector for a geometry."""

from typing import Any

import numpy as np

from dtomo.errors import DtomoError, positive_number, shape_of, whole_number
from dtomo.geometry import Geometry, Grid, ParallelBeam
from dtomo.operators.banded import BandedProjector
from dtomo.operators.parallel_beam import ParallelProjector
from dtomo.operators.projector import Projector

VOXELS_A_PIXEL = 1 / 64, 64  # beyond these, two units have been mixed


def grid_for(geometry: Geometry, volume_shape: Any = None, voxel_size: Any = None) -> Grid:
    if not isinstance(geometry, Geometry):
        raise DtomoError(f"Expected a ParallelBeam, ConeBeam or VectorGeometry, not a {type(geometry).__name__}.")
    if volume_shape is not None:
        volume_shape = shape_of("volume_shape", volume_shape, (2, 3))
        volume_shape = (geometry.detector_shape[0], *volume_shape)[-3:]
    if voxel_size is not None:
        sizes = np.ravel(voxel_size).tolist()
        if len(sizes) not in (1, 3):
            raise DtomoError(f"voxel_size must be one number, or three for (z, y, x), not {voxel_size!r}.")
        voxel_size = tuple(positive_number("voxel_size", size) for size in sizes)
        pixel = geometry.pixel_size / geometry.magnification
        if not all(VOXELS_A_PIXEL[0] <= size / pixel <= VOXELS_A_PIXEL[1] for size in voxel_size):
            raise DtomoError(
                f"voxel_size {sizes} is far from a pixel at the axis, {pixel:g}. They must share one unit."
            )
    return geometry.grid(volume_shape, voxel_size)


def make_projector(geometry: Geometry, grid: Grid, block_slices: int | None = None) -> Projector:
    kind = ParallelProjector if isinstance(geometry, ParallelBeam) else BandedProjector
    block_slices = None if block_slices is None else whole_number("block_slices", block_slices)
    return next(kind(geometry, grid, block_slices).cuts(1))  # type: ignore[arg-type]
