"""Feldkamp, Davis and Kress's back-projection: each voxel takes the value where it falls, over its depth squared."""

import numpy as np

from dtomo import recycling
from dtomo.kernels import team
from dtomo.kernels.compiling import kernel
from dtomo.kernels.coordinates import (
    COLUMN_STEP,
    FIRST_PIXEL,
    ROW_STEP,
    SOURCE,
    SOURCE_TO_AXIS,
    VOXEL_X,
    VOXEL_Y,
    Beam,
    Corner,
    Shape,
    X,
    Y,
    Z,
)

TILE = 16


def backproject(
    projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, row: int, shape: Shape
) -> np.ndarray:
    """The arguments are those of `rays.backproject`, with the distance from source to axis at the end of `beam`."""
    systems = projections.shape[3]
    slabs = recycling.empty((systems, *shape))
    for system in range(systems):
        _fill(slabs[system], np.ascontiguousarray(projections[..., system]), corner, frames, beam, row)
    return np.ascontiguousarray(np.moveaxis(slabs, 0, -1))


def _fill(slab: np.ndarray, projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, row: int) -> None:
    def backproject_strip(strip: slice) -> None:
        slab[strip] = 0
        _backproject(slab[strip], projections, (corner[Z], corner[Y] + strip.start, corner[X]), frames, beam, row)

    team.share_out(backproject_strip, len(slab))


@kernel
def _backproject(
    slab: np.ndarray, projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, first_row: int
) -> None:
    ny, nx, nz = slab.shape
    views, columns, rows = projections.shape
    line = np.zeros(rows + 1, np.float32)  # the detector's values in the column where a column of voxels falls
    last_row = np.float32(rows - 1)  # which stands for all beyond it, and so keeps the end slices from fading
    slices = np.arange(nz).astype(np.float32)
    below = np.empty(nz, np.int32)  # for each slice the row under its shadow, and how far it is to the next
    shares = np.empty(nz, np.float32)
    under = np.empty(nz, np.float32)  # the values in those two rows
    over = np.empty(nz, np.float32)
    for y0 in range(0, ny, TILE):
        for x0 in range(0, nx, TILE):
            for view in range(views):
                source = frames[view, SOURCE]
                step_y = frames[view, COLUMN_STEP, Y]
                step_x = frames[view, COLUMN_STEP, X]
                to_pixel_y = frames[view, FIRST_PIXEL, Y] - source[Y]
                to_pixel_x = frames[view, FIRST_PIXEL, X] - source[X]

                # A depth is measured from the source, by the cross product with a column's step.
                detector_depth = to_pixel_x * step_y - to_pixel_y * step_x
                pixel_size = np.hypot(step_y * beam[VOXEL_Y], step_x * beam[VOXEL_X])
                axis_depth = pixel_size / (beam[VOXEL_Y] * beam[VOXEL_X]) * beam[SOURCE_TO_AXIS]

                for y in range(y0, min(y0 + TILE, ny)):
                    for x in range(x0, min(x0 + TILE, nx)):
                        dy = corner[Y] + y - source[Y]
                        dx = corner[X] + x - source[X]
                        inverse_depth = 1 / (dx * step_y - dy * step_x)
                        column = (to_pixel_x * dy - to_pixel_y * dx) * inverse_depth
                        if not 0 <= column < columns - 1:
                            continue
                        left = int(column)
                        weight = (axis_depth * inverse_depth) ** 2
                        near = np.float32((left + 1 - column) * weight)
                        far = np.float32((column - left) * weight)

                        # Slice z falls in the row bottom + z · rows_per_slice.
                        rows_per_slice = detector_depth * inverse_depth / frames[view, ROW_STEP, Z]
                        source_row = (source[Z] - frames[view, FIRST_PIXEL, Z]) / frames[view, ROW_STEP, Z]
                        bottom = source_row + (corner[Z] - source[Z]) * rows_per_slice - first_row
                        low = min(max(0, int(bottom)), rows - 1)
                        high = min(max(2, int(bottom + nz * rows_per_slice) + 3), rows)

                        # Indices are unsigned, to spare Numba's test for negative ones.
                        for row in range(np.uintp(low), np.uintp(high)):
                            line[row] = near * projections[view, left, row] + far * projections[view, left + 1, row]

                        # Only the look-up is done one slice at a time. The loops around it fill the vector lanes.
                        first = np.float32(bottom)
                        step = np.float32(rows_per_slice)
                        for z in range(np.uintp(nz)):
                            position = min(max(first + slices[z] * step, np.float32(0)), last_row)
                            below[z] = np.int32(position)
                            shares[z] = position - np.float32(below[z])
                        for z in range(np.uintp(nz)):
                            under[z] = line[np.uint32(below[z])]
                            over[z] = line[np.uint32(below[z] + 1)]
                        for z in range(np.uintp(nz)):
                            slab[y, x, z] += under[z] + shares[z] * (over[z] - under[z])
