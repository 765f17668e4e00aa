"""Joseph's model ray by ray, for any geometry: a matched pair of products, and the matrix rows themselves.

A ray steps through the planes of voxels that it cuts most squarely, and interpolates bilinearly in each.
A slab is (y, x, z, lane) and projections are (view, column, row, lane).
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.entries import entry
from dtomo.kernels.lanes import load, multiply_add, store, zeros
from dtomo.kernels.layout import by_lane_groups
from dtomo.kernels.sparse import Rows
from dtomo.kernels.walks import X, Y, Z, planes_between, ray_of

BORDER = 2  # of zeros round a slab, which spare the bounds checks


def project(slab: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, rows: range, columns: int) -> np.ndarray:
    """`corner` is the (z, y, x) index of the slab's first voxel."""

    def apply(group: np.ndarray, lanes: Any) -> np.ndarray:
        projections = np.empty((len(frames), columns, len(rows), len(lanes)), np.float32)
        _trace(
            projections, np.pad(group, [(BORDER, BORDER)] * 3 + [(0, 0)]), True, corner, frames, beam, rows.start, lanes
        )
        return projections

    return by_lane_groups(apply, slab)


def backproject(projections: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, row: int, shape: Any) -> Any:
    def apply(group: np.ndarray, lanes: Any) -> np.ndarray:
        slab = np.zeros((*(length + 2 * BORDER for length in shape), len(lanes)), np.float32)
        _trace(slab, group, False, corner, frames, beam, row, lanes)
        return slab[(slice(BORDER, -BORDER),) * 3]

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
def _course(point: Any, direction: Any, beam: Any, corner: Any, shape: Any) -> Any:
    """A ray's way through the box of `shape` at `corner`: its axes, its planes, its two lines, and a step's length.

    Planes and lines count from the corner.
    """
    major, a, b, length = _axes(direction, beam)
    slope_a, slope_b = direction[a] / direction[major], direction[b] / direction[major]
    start_a = point[a] + (corner[major] - point[major]) * slope_a - corner[a]
    start_b = point[b] + (corner[major] - point[major]) * slope_b - corner[b]
    first, last = planes_between(start_a, slope_a, -1, shape[a], 0, shape[major])
    first, last = planes_between(start_b, slope_b, -1, shape[b], first, last)
    return (major, a, b), (first, last), (start_a, slope_a, start_b, slope_b), length


@inline
def _crossing(lines: Any, plane: int, length: Any, power: int) -> Any:
    """The voxel before a ray's crossing of a plane, and the weights of the four around it."""
    at_a, at_b = lines[0] + plane * lines[1], lines[2] + plane * lines[3]
    floor_a, floor_b, one = np.floor(at_a), np.floor(at_b), np.float32(1)
    share_a, share_b = np.float32(at_a - floor_a), np.float32(at_b - floor_b)
    near_a, far_a = entry(one - share_a, length, power), entry(share_a, length, power)
    near_b, far_b = entry(one - share_b, one, power), entry(share_b, one, power)
    return int(floor_a), int(floor_b), (near_a * near_b, far_a * near_b, near_a * far_b, far_a * far_b)


@inline
def _follow(
    target: Any, source: Any, forward: bool, ray: int, course: Any, strides: Any, power: int, lanes: Any
) -> None:
    (major, a, b), (first, last), lines, length = course
    onward, along_a, along_b = strides[major], strides[a], strides[b]
    origin = BORDER * (onward + along_a + along_b)
    if forward:
        total = zeros(lanes)
        for plane in range(first, last):
            i, j, w = _crossing(lines, plane, length, power)
            at = origin + plane * onward + i * along_a + j * along_b
            near = multiply_add(w[1], load(source, at + along_a, lanes), load(source, at, lanes) * w[0])
            far = multiply_add(
                w[3], load(source, at + along_a + along_b, lanes), load(source, at + along_b, lanes) * w[2]
            )
            total = total + (near + far)
        store(target, ray, total)
        return
    value = load(source, ray, lanes)
    for plane in range(first, last):
        i, j, w = _crossing(lines, plane, length, power)
        at = origin + plane * onward + i * along_a + j * along_b
        for k in range(4):
            voxel = at + (k & 1) * along_a + (k >> 1) * along_b
            store(target, voxel, multiply_add(w[k], value, load(target, voxel, lanes)))


@inline
def _follow_level(target: Any, source: Any, forward: bool, ray: int, course: Any, strides: Any, lanes: Any) -> None:
    """`_follow` for a ray that stays in one layer of voxels, as all do in a fan beam. It meets two in each plane."""
    (major, a, b), (first, last), (start, slope, layer, _), length = course
    onward, along = strides[major], strides[a]
    origin, one = BORDER * (onward + along + strides[b]) + int(layer) * strides[b], np.float32(1)
    total = zeros(lanes) if forward else load(source, ray, lanes)
    for plane in range(first, last):
        position = start + plane * slope
        below = np.floor(position)
        share, at = np.float32(position - below), origin + plane * onward + int(below) * along
        near, far = entry(one - share, length, 1), entry(share, length, 1)
        if forward:
            total = total + multiply_add(far, load(source, at + along, lanes), load(source, at, lanes) * near)
        else:
            store(target, at, multiply_add(near, total, load(target, at, lanes)))
            store(target, at + along, multiply_add(far, total, load(target, at + along, lanes)))
    if forward:
        store(target, ray, total)


@kernel
def _trace(target: Any, source: Any, forward: bool, corner: Any, frames: Any, beam: Any, top: int, lanes: Any) -> None:
    ny, nx, nz, width = source.shape if forward else target.shape
    views, columns, rows, _ = target.shape if forward else source.shape
    shape = nz - 2 * BORDER, ny - 2 * BORDER, nx - 2 * BORDER
    strides, power = (width, nx * nz * width, nz * width), int(beam[2])
    for view in range(views):
        for column in range(columns):
            for row in range(rows):
                point, direction = ray_of(frames, beam, view, top + row, column)
                course = _course(point, direction, beam, corner, shape)
                ray = ((view * columns + column) * rows + row) * width
                lines = course[2]
                if power == 1 and lines[3] == 0 and lines[2] == np.floor(lines[2]):
                    _follow_level(target, source, forward, ray, course, strides, lanes)
                elif power == 1:  # a loop of its own, without the tests for the other powers
                    _follow(target, source, forward, ray, course, strides, 1, lanes)
                else:
                    _follow(target, source, forward, ray, course, strides, power, lanes)


@kernel
def _rows(rays: Any, frames: Any, beam: Any, detector_shape: Any, shape: Any) -> Any:
    rows, columns = detector_shape
    room = 4 * max(shape) * len(rays)
    data, indices, indptr = np.empty(room, np.float32), np.empty(room, np.int64), np.zeros(len(rays) + 1, np.int64)
    strides, count = (shape[Y] * shape[X], shape[X], 1), 0
    for number, ray in enumerate(rays):
        point, direction = ray_of(frames, beam, ray // (rows * columns), ray // columns % rows, ray % columns)
        (major, a, b), (first, last), lines, length = _course(point, direction, beam, (0, 0, 0), shape)
        onward, along_a, along_b, size_a, size_b = strides[major], strides[a], strides[b], shape[a], shape[b]
        for plane in range(first, last):
            i, j, w = _crossing(lines, plane, length, int(beam[2]))
            for k in range(4):
                if w[k] != 0 and 0 <= i + (k & 1) < size_a and 0 <= j + (k >> 1) < size_b:
                    data[count] = w[k]
                    indices[count] = plane * onward + (i + (k & 1)) * along_a + (j + (k >> 1)) * along_b
                    count += 1
        indptr[number + 1] = count
    return data[:count].copy(), indices[:count], indptr
