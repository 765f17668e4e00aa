"""Feldkamp, Davis and Kress's back-projection: each voxel takes the value where it falls, over its depth squared."""

import numpy as np

from dtomo import recycling
from dtomo.kernels import team
from dtomo.kernels.compiling import helper, kernel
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
from dtomo.kernels.lanes import aligned_buffer, load, multiply_add, store, zeros
from dtomo.kernels.resampling import LANES, WIDTH, add_resampled

TILE = 16
MOST_ROWS_A_SLICE = 4.5  # beyond which a vector of slices reads too many rows, and they are taken one by one
SPARE_ROWS = 3 * WIDTH  # that resampling may load at the ends of a line, and then gives no weight

# The shadow of a column of voxels. Its slice z falls in the row BOTTOM + z · ROWS_A_SLICE.
COLUMN, WEIGHT, BOTTOM, ROWS_A_SLICE = range(4)


def backproject(
    projections: np.ndarray,
    corner: Corner,
    frames: np.ndarray,
    beam: Beam,
    row: int,
    shape: Shape,
    spans: np.ndarray | None,
) -> np.ndarray:
    """The arguments are those of `rays.backproject`, with the distance from source to axis at the end of `beam`.

    `spans` holds a start and a stop in x for each y of the whole volume. The voxels outside them stay zero.
    """
    systems = projections.shape[3]
    ny, nx, nz = shape
    slabs = recycling.empty((systems, ny, nx, -(-nz // WIDTH) * WIDTH))
    own_spans = np.tile((0, nx), (ny, 1)) if spans is None else spans[corner[Y] : corner[Y] + ny] - corner[X]
    for system in range(systems):
        _fill(slabs[system], np.ascontiguousarray(projections[..., system]), corner, frames, beam, row, own_spans)
    return np.ascontiguousarray(np.moveaxis(slabs[..., :nz], 0, -1))


def _fill(
    slab: np.ndarray,
    projections: np.ndarray,
    corner: Corner,
    frames: np.ndarray,
    beam: Beam,
    row: int,
    spans: np.ndarray,
) -> None:
    def backproject_strip(strip: slice) -> None:
        slab[strip] = 0
        strip_corner = corner[Z], corner[Y] + strip.start, corner[X]
        _backproject(slab[strip], projections, strip_corner, frames, beam, row, spans[strip])

    team.share_out(backproject_strip, len(slab))


@kernel
def _backproject(
    slab: np.ndarray,
    projections: np.ndarray,
    corner: Corner,
    frames: np.ndarray,
    beam: Beam,
    first_row: int,
    spans: np.ndarray,
) -> None:
    """The first and the last row stand for all beyond them, which keeps the end slices from fading."""
    ny, nx, nz = slab.shape
    views, columns, rows = projections.shape
    one = np.float32(1)
    shadows = np.empty((4, TILE, TILE))
    # For each column of voxels in a row of the tile, the detector's values where it falls.
    stride = (int(nz * MOST_ROWS_A_SLICE) + 3 * SPARE_ROWS) // WIDTH * WIDTH
    lines = aligned_buffer(TILE * stride)
    for y0 in range(0, ny, TILE):
        for x0 in range(0, nx, TILE):
            width = min(TILE, nx - x0)
            for view in range(views):
                _find_shadows(shadows, (corner[Z], corner[Y] + y0, corner[X] + x0), frames[view], beam, first_row)
                for y in range(min(TILE, ny - y0)):
                    wanted = range(max(spans[y0 + y, 0] - x0, 0), min(spans[y0 + y, 1] - x0, width))
                    # All lines are made before any is read: a shifted load would stall on a store just made.
                    for x in wanted:
                        column = shadows[COLUMN, y, x]
                        bottom = shadows[BOTTOM, y, x]
                        rows_a_slice = shadows[ROWS_A_SLICE, y, x]
                        if not 0 <= column < columns - 1:
                            shadows[ROWS_A_SLICE, y, x] = 0
                            continue
                        left = int(column)
                        far = np.float32((column - left) * shadows[WEIGHT, y, x])
                        near = np.float32(shadows[WEIGHT, y, x]) - far
                        if not 0 < rows_a_slice < MOST_ROWS_A_SLICE:
                            voxels = slab[y0 + y, x0 + x]
                            _add_slice_by_slice(voxels, projections[view, left], near, bottom, rows_a_slice)
                            _add_slice_by_slice(voxels, projections[view, left + 1], far, bottom, rows_a_slice)
                            shadows[ROWS_A_SLICE, y, x] = 0
                            continue

                        # The line takes `count` rows from `low` on, of which `begin` to `end` are on the detector.
                        low = int(np.floor(bottom))
                        count = int(nz * rows_a_slice) + 3
                        begin = min(max(-low, 0), count)
                        end = max(min(rows - low, count), begin)
                        origin = x * stride + SPARE_ROWS
                        first_ray = (view * columns + left) * rows + low
                        if end - begin >= WIDTH:
                            for start in range(begin, end, WIDTH):
                                at = min(start, end - WIDTH)  # the last vector overlaps the one before
                                on_the_left = load(projections, first_ray + at, LANES)
                                on_the_right = load(projections, first_ray + rows + at, LANES)
                                store(lines, origin + at, multiply_add(far, on_the_right, on_the_left * near))
                        else:
                            for at in range(begin, end):
                                pair = projections[view, left, low + at], projections[view, left + 1, low + at]
                                lines[origin + at] = near * pair[0] + far * pair[1]
                        if end < count:
                            last = near * projections[view, left, -1] + far * projections[view, left + 1, -1]
                            for at in range(end, count, WIDTH):
                                store(lines, origin + at, zeros(LANES) + last)
                        if begin > 0:
                            first = near * projections[view, left, 0] + far * projections[view, left + 1, 0]
                            for at in range(begin, 0, -WIDTH):
                                store(lines, origin + at - WIDTH, zeros(LANES) + first)
                        shadows[BOTTOM, y, x] = bottom - low

                    for x in wanted:
                        if shadows[ROWS_A_SLICE, y, x]:
                            at = ((y0 + y) * nx + x0 + x) * nz
                            line = lines, x * stride + SPARE_ROWS, shadows[BOTTOM, y, x], shadows[ROWS_A_SLICE, y, x]
                            add_resampled((slab, at, at + nz, 0, one, one), line, False, 1)


@helper
def _find_shadows(shadows: np.ndarray, corner: Corner, frame: np.ndarray, beam: Beam, first_row: int) -> None:
    """Where one view sees each column of voxels of the tile at `corner`, and with what weight."""
    source_y = frame[SOURCE, Y]
    source_x = frame[SOURCE, X]
    step_y = frame[COLUMN_STEP, Y]
    step_x = frame[COLUMN_STEP, X]
    to_pixel_y = frame[FIRST_PIXEL, Y] - source_y
    to_pixel_x = frame[FIRST_PIXEL, X] - source_x
    source_row = (frame[SOURCE, Z] - frame[FIRST_PIXEL, Z]) / frame[ROW_STEP, Z] - first_row
    above_the_source = corner[Z] - frame[SOURCE, Z]

    # A depth is measured from the source, by the cross product with a column's step.
    detector_depth = (to_pixel_x * step_y - to_pixel_y * step_x) / frame[ROW_STEP, Z]
    pixel_size = np.hypot(step_y * beam[VOXEL_Y], step_x * beam[VOXEL_X])
    axis_depth = pixel_size / (beam[VOXEL_Y] * beam[VOXEL_X]) * beam[SOURCE_TO_AXIS]
    for y in range(TILE):
        for x in range(TILE):
            dy = corner[Y] + y - source_y
            dx = corner[X] + x - source_x
            inverse_depth = 1 / (dx * step_y - dy * step_x)
            rows_a_slice = detector_depth * inverse_depth
            shadows[COLUMN, y, x] = (to_pixel_x * dy - to_pixel_y * dx) * inverse_depth
            shadows[WEIGHT, y, x] = (axis_depth * inverse_depth) ** 2
            shadows[BOTTOM, y, x] = source_row + above_the_source * rows_a_slice
            shadows[ROWS_A_SLICE, y, x] = rows_a_slice


@helper
def _add_slice_by_slice(
    voxels: np.ndarray, column: np.ndarray, weight: np.float32, bottom: float, rows_a_slice: float
) -> None:
    last_row = len(column) - 1
    for z in range(len(voxels)):
        position = min(max(bottom + z * rows_a_slice, 0.0), last_row)
        below = int(position)
        above = min(below + 1, last_row)
        voxels[z] += weight * (column[below] + (position - below) * (column[above] - column[below]))
