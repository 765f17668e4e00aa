"""Joseph's parallel-beam projector and its transpose, with slices as SIMD lanes.

A slab is (y, x, lane) and its sinogram (view, column, lane). Row `view` of `views` holds (origin, along_x, along_y,
length): voxel (y, x) falls in column u = origin + x·along_x + y·along_y, and its weight in the ray of column j is
length · max(0, 1 − |u − j| / max(|along_x|, |along_y|)).

Both directions gather, one tile of the image at a time. What they gather from is first copied to a small buffer
with a border of zeros: that spares the bounds checks, and a stride that is a power of two would thrash the cache.
Sums run in one order whatever the width of the lanes, so the cut into blocks never changes a result.
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.entries import entries
from dtomo.kernels.lanes import (
    aligned_zeros,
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

TILE = 32
BORDER = 2
PITCH = TILE + 2 * BORDER + 1
VIEW_BATCH = 16
WEIGHTS = (0.0,) * VIEW_BATCH  # weights are computed this many at a time, from positions in float64
STRIP = 4  # back-projecting strips this narrow keeps a batch's columns in the first-level cache


def project(slab: np.ndarray, views: np.ndarray, columns: int, power: int = 1) -> np.ndarray:
    """The sinogram of a slab, with every weight raised to `power`."""

    def apply(group: np.ndarray, lanes: Any) -> np.ndarray:
        sinogram = np.zeros((len(views), columns, len(lanes)), np.float32)
        _project(sinogram, group, views, power, lanes)
        return sinogram

    return by_lane_groups(apply, slab)


def backproject(
    sinogram: np.ndarray, views: np.ndarray, band: range, breadth: int, power: int = 1, least_reach: float = 0.0
) -> np.ndarray:
    """The transpose of `project`, for the image rows in `band`.

    With `least_reach=1` a voxel interpolates between two columns instead, as filtered back-projection needs.
    """

    def apply(group: np.ndarray, lanes: Any) -> np.ndarray:
        slab = np.empty((len(band), breadth, len(lanes)), np.float32)
        _backproject(slab, group, views, band.start, power, least_reach, lanes)
        return slab

    return by_lane_groups(apply, sinogram)


@kernel
def _project(sinogram: Any, slab: Any, views: Any, power: int, lanes: Any) -> None:
    width, columns = len(lanes), sinogram.shape[1]
    height, breadth = slab.shape[:2]
    tile = aligned_zeros(PITCH * PITCH * width)
    offsets, near, far = np.empty(TILE, np.int32), np.empty(TILE, np.float32), np.empty(TILE, np.float32)
    for top in range(0, height, TILE):
        for left in range(0, breadth, TILE):
            for y in range(TILE):
                for x in range(TILE):
                    inside = top + y < height and left + x < breadth
                    voxel = load(slab, ((top + y) * breadth + left + x) * width, lanes) if inside else zeros(lanes)
                    store(tile, ((y + BORDER) * PITCH + x + BORDER) * width, voxel)
            tall, broad = min(TILE, height - top), min(TILE, breadth - left)
            for view in range(len(views)):
                along_x, along_y, length = views[view, 1], views[view, 2], np.float32(views[view, 3])
                corner = views[view, 0] + left * along_x + top * along_y
                # A ray steps through the lines of the tile that it cuts most squarely, and interpolates along them.
                if abs(along_x) >= abs(along_y):
                    across, onward, lines, span, stride, line_stride = along_x, along_y, tall, broad, 1, PITCH
                else:
                    across, onward, lines, span, stride, line_stride = along_y, along_x, broad, tall, PITCH, 1
                stride, line_stride = stride * width, line_stride * width
                inverse = 1.0 / across
                slope = -onward * inverse
                run = 1.0 / slope if abs(slope) > 1e-9 else 1e9
                low = corner + min(-across, span * across) + min(0.0, (lines - 1) * onward)
                high = corner + max(-across, span * across) + max(0.0, (lines - 1) * onward)
                ahead = min(view + 1, len(views) - 1)
                for column in range(max(0, int(np.ceil(low))), min(columns, int(np.floor(high)) + 1)):
                    start = (column - corner) * inverse + BORDER
                    for some in range(0, TILE, len(WEIGHTS)):
                        numbers = ramp(WEIGHTS) + some
                        position = numbers * slope + start
                        below = floor(position)
                        fraction = convert(position - below, np.float32)
                        store(
                            offsets, some, convert(below, np.int32) * stride + convert(numbers * line_stride, np.int32)
                        )
                        store(near, some, entries(1 - fraction, length, power))
                        store(far, some, entries(fraction, length, power))
                    enters, leaves = (BORDER - 1.001 - start) * run, (BORDER + span + 0.001 - start) * run
                    first = int(max(0.0, min(enters, leaves) + 1.0))
                    last = int(min(float(lines), max(enters, leaves) + 1.0))
                    at = (view * columns + column) * width
                    prefetch_lanes(sinogram, (ahead * columns + column) * width, width)
                    total = load(sinogram, at, lanes)
                    for line in range(first, last):
                        k = np.uintp(line)
                        source = offsets[k] + BORDER * line_stride
                        total = multiply_add(near[k], load(tile, source, lanes), total)
                        total = multiply_add(far[k], load(tile, source + stride, lanes), total)
                    store(sinogram, at, total)


@inline
def _leftmost(views: Any, view: int, top: int, left: int) -> float:
    """The smallest column position of any voxel in a tile."""
    along_x, along_y = views[view, 1], views[view, 2]
    corner = views[view, 0] + left * along_x + top * along_y
    return corner + (TILE - 1) * (min(along_x, 0.0) + min(along_y, 0.0))


@inline
def _add_sample(total: Any, windows: Any, offsets: Any, near: Any, far: Any, sample: int, lanes: Any) -> Any:
    j = np.uintp(sample)
    total = multiply_add(near[j], load(windows, offsets[j], lanes), total)
    return multiply_add(far[j], load(windows, offsets[j] + len(lanes), lanes), total)


@inline
def _add_views(tile: Any, at: int, windows: Any, offsets: Any, near: Any, far: Any, count: int, lanes: Any) -> None:
    """To the four voxels of a strip. Narrow lanes leave registers to spare, so their four sums run side by side."""
    width = len(lanes)
    if width > 16:
        for x in range(STRIP):
            total = load(tile, at + x * width, lanes)
            for k in range(count):
                total = _add_sample(total, windows, offsets, near, far, x * VIEW_BATCH + k, lanes)
            store(tile, at + x * width, total)
        return
    a, b = load(tile, at, lanes), load(tile, at + width, lanes)
    c, d = load(tile, at + 2 * width, lanes), load(tile, at + 3 * width, lanes)
    for k in range(count):
        a = _add_sample(a, windows, offsets, near, far, k, lanes)
        b = _add_sample(b, windows, offsets, near, far, k + VIEW_BATCH, lanes)
        c = _add_sample(c, windows, offsets, near, far, k + 2 * VIEW_BATCH, lanes)
        d = _add_sample(d, windows, offsets, near, far, k + 3 * VIEW_BATCH, lanes)
    store(tile, at, a)
    store(tile, at + width, b)
    store(tile, at + 2 * width, c)
    store(tile, at + 3 * width, d)


@kernel
def _backproject(
    slab: Any, sinogram: Any, views: Any, first_row: int, power: int, least_reach: float, lanes: Any
) -> None:
    width, columns = len(lanes), sinogram.shape[1]
    height, breadth = slab.shape[:2]
    reach, diagonal = least_reach, 0.0
    for view in range(len(views)):
        reach = max(reach, abs(views[view, 1]), abs(views[view, 2]))
        diagonal = max(diagonal, abs(views[view, 1]) + abs(views[view, 2]))
    pairs = max(1, int(np.ceil(reach - 1e-9)))  # a voxel wider than a pixel meets more than one pair of rays
    window = (int(diagonal * (TILE - 1)) + 2 * pairs + 4) | 1
    windows, tile = aligned_zeros(VIEW_BATCH * window * width), aligned_zeros(TILE * TILE * width)
    origin, along_x, along_y = np.zeros(VIEW_BATCH), np.zeros(VIEW_BATCH), np.zeros(VIEW_BATCH)
    sharpness, length = np.zeros(VIEW_BATCH, np.float32), np.zeros(VIEW_BATCH, np.float32)
    base, offsets = np.zeros(VIEW_BATCH, np.int32), np.empty(STRIP * VIEW_BATCH, np.int32)
    near, far = np.empty(STRIP * VIEW_BATCH, np.float32), np.empty(STRIP * VIEW_BATCH, np.float32)
    for top in range(0, height, TILE):
        for left in range(0, breadth, TILE):
            tall, broad = min(TILE, height - top), min(TILE, breadth - left)
            tile[:] = 0
            for first in range(0, len(views), VIEW_BATCH):
                count = min(VIEW_BATCH, len(views) - first)
                for k in range(count):
                    view = first + k
                    origin[k], along_x[k], along_y[k] = views[view, 0], views[view, 1], views[view, 2]
                    sharpness[k], length[k] = 1 / max(abs(along_x[k]), abs(along_y[k]), least_reach), views[view, 3]
                    start = int(np.floor(_leftmost(views, view, first_row + top, left))) - pairs
                    base[k] = k * window - start
                    for column in range(start, start + window):
                        inside = 0 <= column < columns
                        ray = load(sinogram, (view * columns + column) * width, lanes) if inside else zeros(lanes)
                        store(windows, (base[k] + column) * width, ray)
                for strip in range(0, broad, STRIP):
                    for y in range(tall):
                        for shift in range(1 - pairs, pairs, 2):
                            row = load(along_y, 0, WEIGHTS) * (first_row + top + y) + load(origin, 0, WEIGHTS)
                            sharp, lengths = load(sharpness, 0, WEIGHTS), load(length, 0, WEIGHTS)
                            for x in range(STRIP):
                                u = load(along_x, 0, WEIGHTS) * (left + strip + x) + row
                                below = floor(u) + shift
                                distance, i = convert(u - below, np.float32), x * VIEW_BATCH
                                store(offsets, i, (convert(below, np.int32) + load(base, 0, WEIGHTS)) * width)
                                store(near, i, entries(1 - magnitude(distance) * sharp, lengths, power))
                                store(far, i, entries(1 - magnitude(distance - 1) * sharp, lengths, power))
                            _add_views(tile, (y * TILE + strip) * width, windows, offsets, near, far, count, lanes)
            for y in range(tall):
                for x in range(broad):
                    store(slab, ((top + y) * breadth + left + x) * width, load(tile, (y * TILE + x) * width, lanes))
