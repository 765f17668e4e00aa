"""Joseph's parallel-beam projector and its transpose, with slices as SIMD lanes.

A slab is (y, x, lane) and its sinogram (view, column, lane). Row `view` of `views` holds (origin, along_x, along_y,
length): voxel (y, x) falls in column u = origin + x·along_x + y·along_y, and its weight in the ray of column j is
length · max(0, 1 − |u − j| / max(|along_x|, |along_y|)).

Both directions gather, one tile of the image at a time. What they gather from is first copied to a small buffer
with a border of zeros: that spares the bounds checks, and a stride that is a power of two would thrash the cache.
Sums run in one order whatever the width of the lanes, so the cut into blocks never changes a result.
"""

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.entries import entries
from dtomo.kernels.lanes import (
    Lanes,
    LaneShape,
    aligned_buffer,
    convert,
    floor,
    load,
    magnitude,
    multiply_add,
    prefetch_lanes,
    ramp,
    store,
    zeros,
)
from dtomo.kernels.layout import by_lane_groups

ORIGIN, ALONG_X, ALONG_Y, LENGTH = range(4)  # the columns of `views`

TILE = 32
BORDER = 2
PITCH = TILE + 2 * BORDER + 1
VIEW_BATCH = 16
WEIGHT_LANES = (0.0,) * VIEW_BATCH  # weights are computed this many at a time, from positions in float64
STRIP = 4  # back-projecting strips this narrow keeps a batch's columns in the first-level cache
WIDEST_SIDE_BY_SIDE = 16  # up to this many lanes, the registers hold the sums of a whole strip
FLAT_SLOPE = 1e-9
LONGEST_RUN = 1e9  # stands for 1 / slope where the slope is flat


def project(slab: np.ndarray, views: np.ndarray, columns: int, power: int = 1) -> np.ndarray:
    """The sinogram of a slab, with every weight raised to `power`."""

    def apply(group: np.ndarray, lanes: LaneShape) -> np.ndarray:
        sinogram = np.zeros((len(views), columns, len(lanes)), np.float32)
        _project(sinogram, group, views, power, lanes)
        return sinogram

    return by_lane_groups(apply, slab)


def backproject(
    sinogram: np.ndarray, views: np.ndarray, band: range, breadth: int, power: int = 1, least_reach: float = 0.0
) -> np.ndarray:
    """The transpose of `project`, for the image rows in `band`, which are `breadth` voxels long.

    With `least_reach=1` a voxel interpolates between two columns instead, as filtered back-projection needs.
    """

    def apply(group: np.ndarray, lanes: LaneShape) -> np.ndarray:
        slab = np.empty((len(band), breadth, len(lanes)), np.float32)
        _backproject(slab, group, views, band.start, power, least_reach, lanes)
        return slab

    return by_lane_groups(apply, sinogram)


@kernel
def _project(sinogram: np.ndarray, slab: np.ndarray, views: np.ndarray, power: int, lanes: LaneShape) -> None:
    width = len(lanes)
    columns = sinogram.shape[1]
    ny, nx = slab.shape[:2]
    tile = aligned_buffer(PITCH * PITCH * width)
    # For one ray, in each line of the tile: the voxel before it, and the weights of that voxel and of the next.
    offsets = np.empty(TILE, np.int32)
    near = np.empty(TILE, np.float32)
    far = np.empty(TILE, np.float32)

    for top in range(0, ny, TILE):
        for left in range(0, nx, TILE):
            for y in range(TILE):
                for x in range(TILE):
                    inside = top + y < ny and left + x < nx
                    voxel = load(slab, ((top + y) * nx + left + x) * width, lanes) if inside else zeros(lanes)
                    store(tile, ((y + BORDER) * PITCH + x + BORDER) * width, voxel)
            tile_ny = min(TILE, ny - top)
            tile_nx = min(TILE, nx - left)

            for view in range(len(views)):
                along_x = views[view, ALONG_X]
                along_y = views[view, ALONG_Y]
                length = np.float32(views[view, LENGTH])
                corner = views[view, ORIGIN] + left * along_x + top * along_y  # where the tile's first voxel falls

                # A ray steps through the lines of the tile that it cuts most squarely, and interpolates along them.
                if abs(along_x) >= abs(along_y):  # the lines are rows of the image
                    columns_per_voxel = along_x
                    columns_per_line = along_y
                    lines = tile_ny
                    line_length = tile_nx
                    voxel_stride = 1
                    line_stride = PITCH
                else:
                    columns_per_voxel = along_y
                    columns_per_line = along_x
                    lines = tile_nx
                    line_length = tile_ny
                    voxel_stride = PITCH
                    line_stride = 1
                voxel_stride = voxel_stride * width
                line_stride = line_stride * width
                voxels_per_column = 1.0 / columns_per_voxel
                slope = -columns_per_line * voxels_per_column
                run = 1.0 / slope if abs(slope) > FLAT_SLOPE else LONGEST_RUN

                # The tile's shadow on the detector. Interpolation reaches a voxel beyond each end of a line.
                line_end = line_length * columns_per_voxel
                last_line = (lines - 1) * columns_per_line
                low = corner + min(-columns_per_voxel, line_end) + min(0.0, last_line)
                high = corner + max(-columns_per_voxel, line_end) + max(0.0, last_line)
                next_view = min(view + 1, len(views) - 1)
                first_column = max(0, int(np.ceil(low)))
                stop_column = min(columns, int(np.floor(high)) + 1)

                for column in range(first_column, stop_column):
                    # The ray crosses line k of the buffer at start + k · slope.
                    start = (column - corner) * voxels_per_column + BORDER
                    for batch in range(0, TILE, len(WEIGHT_LANES)):
                        line_numbers = ramp(WEIGHT_LANES) + batch
                        position = line_numbers * slope + start
                        below = floor(position)
                        fraction = convert(position - below, np.float32)
                        within_line = convert(below, np.int32) * voxel_stride
                        store(offsets, batch, within_line + convert(line_numbers * line_stride, np.int32))
                        store(near, batch, entries(1 - fraction, length, power))
                        store(far, batch, entries(fraction, length, power))

                    # The lines where it is within a voxel of the tile, and a thousandth more for rounding.
                    enters = (BORDER - 1.001 - start) * run
                    leaves = (BORDER + line_length + 0.001 - start) * run
                    first = int(max(0.0, min(enters, leaves) + 1.0))
                    last = int(min(float(lines), max(enters, leaves) + 1.0))

                    ray = (view * columns + column) * width
                    prefetch_lanes(sinogram, (next_view * columns + column) * width, width)
                    total = load(sinogram, ray, lanes)
                    for line in range(first, last):
                        k = np.uintp(line)  # unsigned, to spare Numba's test for negative indices
                        at = offsets[k] + BORDER * line_stride
                        total = multiply_add(near[k], load(tile, at, lanes), total)
                        total = multiply_add(far[k], load(tile, at + voxel_stride, lanes), total)
                    store(sinogram, ray, total)


@inline
def _leftmost(views: np.ndarray, view: int, top: int, left: int) -> float:
    """The smallest column position of any voxel in a tile."""
    along_x = views[view, ALONG_X]
    along_y = views[view, ALONG_Y]
    corner = views[view, ORIGIN] + left * along_x + top * along_y
    return corner + (TILE - 1) * (min(along_x, 0.0) + min(along_y, 0.0))


@inline
def _add_sample(
    total: Lanes,
    windows: np.ndarray,
    offsets: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    sample: int,
    lanes: LaneShape,
) -> Lanes:
    """What one voxel gets from a pair of neighbouring rays in one view."""
    j = np.uintp(sample)
    total = multiply_add(near[j], load(windows, offsets[j], lanes), total)
    return multiply_add(far[j], load(windows, offsets[j] + len(lanes), lanes), total)


@inline
def _add_views(
    tile: np.ndarray,
    at: int,
    windows: np.ndarray,
    offsets: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    count: int,
    lanes: LaneShape,
) -> None:
    """To the four voxels of a strip. Narrow lanes leave registers to spare, so their four sums run side by side."""
    width = len(lanes)
    if width > WIDEST_SIDE_BY_SIDE:
        for x in range(STRIP):
            total = load(tile, at + x * width, lanes)
            for k in range(count):
                total = _add_sample(total, windows, offsets, near, far, x * VIEW_BATCH + k, lanes)
            store(tile, at + x * width, total)
        return
    total0 = load(tile, at, lanes)
    total1 = load(tile, at + width, lanes)
    total2 = load(tile, at + 2 * width, lanes)
    total3 = load(tile, at + 3 * width, lanes)
    for k in range(count):
        total0 = _add_sample(total0, windows, offsets, near, far, k, lanes)
        total1 = _add_sample(total1, windows, offsets, near, far, k + VIEW_BATCH, lanes)
        total2 = _add_sample(total2, windows, offsets, near, far, k + 2 * VIEW_BATCH, lanes)
        total3 = _add_sample(total3, windows, offsets, near, far, k + 3 * VIEW_BATCH, lanes)
    store(tile, at, total0)
    store(tile, at + width, total1)
    store(tile, at + 2 * width, total2)
    store(tile, at + 3 * width, total3)


@kernel
def _backproject(
    slab: np.ndarray,
    sinogram: np.ndarray,
    views: np.ndarray,
    first_row: int,
    power: int,
    least_reach: float,
    lanes: LaneShape,
) -> None:
    width = len(lanes)
    columns = sinogram.shape[1]
    ny, nx = slab.shape[:2]

    # Over all views, in columns: the farthest that a voxel's weight reaches, and its widest shadow.
    reach = least_reach
    shadow = 0.0
    for view in range(len(views)):
        reach = max(reach, abs(views[view, ALONG_X]), abs(views[view, ALONG_Y]))
        shadow = max(shadow, abs(views[view, ALONG_X]) + abs(views[view, ALONG_Y]))
    pairs = max(1, int(np.ceil(reach - 1e-9)))  # a voxel wider than a pixel meets more than one pair of rays

    # A window holds the columns of one view that see the tile. Its length is made odd, for the cache's sake.
    window = (int(shadow * (TILE - 1)) + 2 * pairs + 4) | 1
    windows = aligned_buffer(VIEW_BATCH * window * width)
    tile = aligned_buffer(TILE * TILE * width)

    # One number for each view of a batch, so that a vector holds them all.
    origin = np.zeros(VIEW_BATCH)
    along_x = np.zeros(VIEW_BATCH)
    along_y = np.zeros(VIEW_BATCH)
    sharpness = np.zeros(VIEW_BATCH, np.float32)  # how much a ray's share falls for each column of distance
    length = np.zeros(VIEW_BATCH, np.float32)
    base = np.zeros(VIEW_BATCH, np.int32)  # where column 0 would lie in `windows`

    # For each voxel of a strip and each view of a batch: the ray before it, and the weights of that ray and the next.
    offsets = np.empty(STRIP * VIEW_BATCH, np.int32)
    near = np.empty(STRIP * VIEW_BATCH, np.float32)
    far = np.empty(STRIP * VIEW_BATCH, np.float32)

    for top in range(0, ny, TILE):
        for left in range(0, nx, TILE):
            tile_ny = min(TILE, ny - top)
            tile_nx = min(TILE, nx - left)
            tile[:] = 0

            for first_view in range(0, len(views), VIEW_BATCH):
                count = min(VIEW_BATCH, len(views) - first_view)
                for k in range(count):
                    view = first_view + k
                    origin[k] = views[view, ORIGIN]
                    along_x[k] = views[view, ALONG_X]
                    along_y[k] = views[view, ALONG_Y]
                    sharpness[k] = 1 / max(abs(along_x[k]), abs(along_y[k]), least_reach)
                    length[k] = views[view, LENGTH]
                    start = int(np.floor(_leftmost(views, view, first_row + top, left))) - pairs
                    base[k] = k * window - start
                    for column in range(start, start + window):
                        inside = 0 <= column < columns
                        ray = load(sinogram, (view * columns + column) * width, lanes) if inside else zeros(lanes)
                        store(windows, (base[k] + column) * width, ray)

                for strip in range(0, tile_nx, STRIP):
                    for y in range(tile_ny):
                        for shift in range(1 - pairs, pairs, 2):  # from one pair of rays to the next
                            row = first_row + top + y
                            row_origins = load(along_y, 0, WEIGHT_LANES) * row + load(origin, 0, WEIGHT_LANES)
                            sharpnesses = load(sharpness, 0, WEIGHT_LANES)
                            lengths = load(length, 0, WEIGHT_LANES)
                            for x in range(STRIP):
                                u = load(along_x, 0, WEIGHT_LANES) * (left + strip + x) + row_origins
                                below = floor(u) + shift
                                distance = convert(u - below, np.float32)
                                sample = x * VIEW_BATCH
                                in_windows = convert(below, np.int32) + load(base, 0, WEIGHT_LANES)
                                store(offsets, sample, in_windows * width)
                                near_shares = 1 - magnitude(distance) * sharpnesses
                                store(near, sample, entries(near_shares, lengths, power))
                                far_shares = 1 - magnitude(distance - 1) * sharpnesses
                                store(far, sample, entries(far_shares, lengths, power))
                            _add_views(tile, (y * TILE + strip) * width, windows, offsets, near, far, count, lanes)

            for y in range(tile_ny):
                for x in range(tile_nx):
                    sums = load(tile, (y * TILE + x) * width, lanes)
                    store(slab, ((top + y) * nx + left + x) * width, sums)
