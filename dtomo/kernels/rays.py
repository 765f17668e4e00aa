"""Joseph's model ray by ray, for any geometry: a matched pair of products, and the matrix rows themselves.

A ray steps through the planes of voxels that it cuts most squarely, and interpolates bilinearly in each.
A slab is (y, x, z, lane) and projections are (view, column, row, lane).
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import load, multiply_add, store, zeros
from dtomo.kernels.layout import by_lane_groups
from dtomo.kernels.sparse import Rows
from dtomo.kernels.walks import X, Y, Z, planes_between, ray_of
from dtomo.kernels.weights import NEGLIGIBLE, entry


def project(slab: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, rows: range, columns: int) -> np.ndarray:
    """`corner` is the (z, y, x) index of the slab's first voxel."""

    def apply(group: np.ndarray, lanes: Any) -> np.ndarray:
        projections = np.empty((len(frames), columns, len(rows), len(lanes)), np.float32)
        _trace(projections, group, True, corner, frames, beam, rows.start, lanes)
        return projections

    return by_lane_groups(apply, slab)


def backproject(projections: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, row: int, shape: Any) -> Any:
    def apply(group: np.ndarray, lanes: Any) -> np.ndarray:
        slab = np.zeros((*shape, len(lanes)), np.float32)
        _trace(slab, group, False, corner, frames, beam, row, lanes)
        return slab

    return by_lane_groups(apply, projections)


def matrix_rows(rays: np.ndarray, frames: np.ndarray, beam: Any, detector_shape: Any, shape: Any) -> Rows:
    """The rows for `rays`, which are numbered in C order of (view, row, column), as columns are of (z, y, x)."""
    data, indices, indptr = _rows(rays.astype(np.int64), frames, beam, tuple(detector_shape), tuple(shape))
    return Rows(data, indices, indptr, int(np.prod(shape, dtype=np.int64)))


@inline
def _axes(direction: Any, beam: Any) -> Any:
    """The axis that a ray steps along, the two others, and the length of a step. Upright rays never step along z."""
    if not beam[1] and abs(direction[Z]) > max(abs(direction[Y]), abs(direction[X])):
        major, first, second = Z, Y, X
    elif abs(direction[Y]) >= abs(direction[X]):
        major, first, second = Y, X, Z
    else:
        major, first, second = X, Y, Z
    length = np.sqrt((direction[Z] * beam[3]) ** 2 + (direction[Y] * beam[4]) ** 2 + (direction[X] * beam[5]) ** 2)
    return major, first, second, np.float32(length / abs(direction[major]))


@inline
def _walk(
    point: Any, direction: Any, beam: Any, corner: Any, shape: Any, strides: Any, offsets: Any, weights: Any
) -> int:
    """List the ray's entries inside the box of `shape` at `corner`, and return their number."""
    major, a, b, length = _axes(direction, beam)
    slope_a, slope_b = direction[a] / direction[major], direction[b] / direction[major]
    start_a, start_b = point[a] - point[major] * slope_a, point[b] - point[major] * slope_b
    first, last = corner[major], corner[major] + shape[major]
    first, last = planes_between(start_a, slope_a, corner[a] - 1, corner[a] + shape[a], first, last)
    first, last = planes_between(start_b, slope_b, corner[b] - 1, corner[b] + shape[b], first, last)
    corner_a, corner_b, corner_major = corner[a], corner[b], corner[major]
    size_a, size_b = np.uintp(shape[a]), np.uintp(shape[b])
    stride_a, stride_b, stride = strides[a], strides[b], strides[major]
    power, one, count = int(beam[2]), np.float32(1), np.uintp(0)
    for plane in range(first, last):
        at_a, at_b = start_a + plane * slope_a, start_b + plane * slope_b
        floor_a, floor_b = np.floor(at_a), np.floor(at_b)
        share_a, share_b = np.float32(at_a - floor_a), np.float32(at_b - floor_b)
        i, j = int(floor_a) - corner_a, int(floor_b) - corner_b
        offset = (plane - corner_major) * stride + i * stride_a + j * stride_b
        for far_b in range(2):
            share = share_b if far_b else one - share_b
            if share > NEGLIGIBLE and np.uintp(j + far_b) < size_b:
                for far_a in range(2):
                    weight = entry(share_a if far_a else one - share_a, length * share, power)
                    offsets[count], weights[count] = offset + far_a * stride_a + far_b * stride_b, weight
                    count += np.uintp(weight != 0 and np.uintp(i + far_a) < size_a)
    return int(count)


@kernel
def _trace(target: Any, source: Any, forward: bool, corner: Any, frames: Any, beam: Any, top: int, lanes: Any) -> None:
    ny, nx, nz, width = source.shape if forward else target.shape
    views, columns, rows, _ = target.shape if forward else source.shape
    shape, strides = (nz, ny, nx), (width, nx * nz * width, nz * width)
    offsets, weights = np.empty(4 * max(shape) + 1, np.int64), np.empty(4 * max(shape) + 1, np.float32)
    for view in range(views):
        for column in range(columns):
            for row in range(rows):
                point, direction = ray_of(frames, beam, view, top + row, column)
                count = np.uintp(_walk(point, direction, beam, corner, shape, strides, offsets, weights))
                ray = ((view * columns + column) * rows + row) * width
                if forward:
                    total = zeros(lanes)
                    for k in range(count):
                        total = multiply_add(weights[k], load(source, offsets[k], lanes), total)
                    store(target, ray, total)
                else:
                    value = load(source, ray, lanes)
                    for k in range(count):
                        store(target, offsets[k], multiply_add(weights[k], value, load(target, offsets[k], lanes)))


@kernel
def _rows(rays: Any, frames: Any, beam: Any, detector_shape: Any, shape: Any) -> Any:
    rows, columns = detector_shape
    room = 4 * max(shape) * len(rays) + 1
    data, indices, indptr = np.empty(room, np.float32), np.empty(room, np.int64), np.zeros(len(rays) + 1, np.int64)
    strides = (shape[Y] * shape[X], shape[X], 1)
    for k, ray in enumerate(rays):
        point, direction = ray_of(frames, beam, ray // (rows * columns), ray // columns % rows, ray % columns)
        filled = indptr[k]
        indptr[k + 1] = filled + _walk(
            point, direction, beam, (0, 0, 0), shape, strides, indices[filled:], data[filled:]
        )
    return data[: indptr[-1]].copy(), indices[: indptr[-1]], indptr
