"""Joseph's model ray by ray, for any geometry: a matched pair of products, and the matrix rows themselves.

A ray steps through the planes of voxels that it cuts most squarely, and interpolates bilinearly in each. The axis
that it steps along is its major axis, and a and b are the two that lie in the planes.
A slab is (y, x, z, lane) and projections are (view, column, row, lane).
"""

import numpy as np

from dtomo import recycling
from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.coordinates import (
    COLUMN_STEP,
    IS_UPRIGHT,
    POWER,
    VOXEL_X,
    VOXEL_Y,
    VOXEL_Z,
    Beam,
    Corner,
    Point,
    Shape,
    Span,
    X,
    Y,
    Z,
)
from dtomo.kernels.entries import entry
from dtomo.kernels.lanes import LaneShape, load, multiply_add, store, zeros
from dtomo.kernels.layout import by_lane_groups
from dtomo.kernels.ray_paths import planes_between, ray_of
from dtomo.kernels.ray_steps import fixed, spread_along, sum_along
from dtomo.kernels.sparse import CsrArrays, Rows

BORDER = 2  # of zeros round a slab, which spare the bounds checks
VOXELS_AHEAD = 2
INSIDE = (slice(BORDER, -BORDER),) * 3
NEIGHBOURS = 4  # the voxels around a ray in a plane. Number k is (k & 1) further along a, and (k >> 1) along b.

Axes = tuple[int, int, int]  # major, a, b
Lines = tuple[float, float, float, float]  # start_a, slope_a, start_b, slope_b: in plane p it is at start + p · slope
RayPath = tuple[Axes, Span, Lines, np.float32]  # with the planes that it crosses, and the length of a step
Weights = tuple[np.float32, np.float32, np.float32, np.float32]  # of the neighbours
Strides = tuple[int, int, int]  # in elements, along z, y and x


def project(slab: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, rows: range, columns: int) -> np.ndarray:
    """What a slab adds to some rows of the detector. `corner` is the (z, y, x) index of its first voxel."""

    def apply(group: np.ndarray, lanes: LaneShape) -> np.ndarray:
        projections = np.empty((len(frames), columns, len(rows), len(lanes)), np.float32)
        bordered = _bordered_zeros(group.shape[:3], lanes)
        bordered[INSIDE] = group
        _trace(projections, bordered, True, corner, frames, beam, rows.start, lanes)
        return projections

    return by_lane_groups(apply, slab)


def backproject(
    projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, row: int, shape: Shape
) -> np.ndarray:
    """The transpose of `project`, from the detector's rows that begin at `row` into a slab of `shape` (y, x, z)."""

    def apply(group: np.ndarray, lanes: LaneShape) -> np.ndarray:
        bordered = _bordered_zeros(shape, lanes)
        _trace(bordered, group, False, corner, frames, beam, row, lanes)
        return bordered[INSIDE]

    return by_lane_groups(apply, projections)


def _bordered_zeros(shape: Shape, lanes: LaneShape) -> np.ndarray:
    return recycling.zeros((*(length + 2 * BORDER for length in shape), len(lanes)))


def matrix_rows(rays: np.ndarray, frames: np.ndarray, beam: Beam, detector_shape: Shape, shape: Shape) -> Rows:
    """The rows for `rays`, which are numbered in C order of (view, row, column), as columns are of (z, y, x)."""
    data, indices, indptr = _rows(rays.astype(np.int64), frames, beam, tuple(detector_shape), tuple(shape))
    return Rows(data, indices, indptr, int(np.prod(shape, dtype=np.int64)))


@inline
def _axes(direction: Point, beam: Beam) -> tuple[int, int, int, np.float32]:
    """The axis that a ray steps along, the two others, and the length of a step. Upright rays never step along z."""
    if not beam[IS_UPRIGHT] and abs(direction[Z]) > max(abs(direction[Y]), abs(direction[X])):
        major, a, b = Z, Y, X
    elif abs(direction[Y]) >= abs(direction[X]):
        major, a, b = Y, X, Z
    else:
        major, a, b = X, Y, Z
    dz = direction[Z] * beam[VOXEL_Z]
    dy = direction[Y] * beam[VOXEL_Y]
    dx = direction[X] * beam[VOXEL_X]
    length = np.sqrt(dz**2 + dy**2 + dx**2)
    return major, a, b, np.float32(length / abs(direction[major]))


@inline
def _path(point: Point, direction: Point, beam: Beam, corner: Corner, shape: Shape) -> RayPath:
    """A ray's way through the box of `shape` at `corner`: its axes, its planes, its two lines, and a step's length.

    Planes and lines count from the corner.
    """
    major, a, b, length = _axes(direction, beam)
    slope_a = direction[a] / direction[major]
    slope_b = direction[b] / direction[major]
    start_a = point[a] + (corner[major] - point[major]) * slope_a - corner[a]
    start_b = point[b] + (corner[major] - point[major]) * slope_b - corner[b]
    # Interpolation reaches one voxel beyond the box.
    first, last = planes_between(start_a, slope_a, -1, shape[a], 0, shape[major])
    first, last = planes_between(start_b, slope_b, -1, shape[b], first, last)
    return (major, a, b), (first, last), (start_a, slope_a, start_b, slope_b), length


@inline
def _crossing(lines: Lines, plane: int, length: np.float32, power: int) -> tuple[int, int, Weights]:
    """The voxel before a ray's crossing of a plane, along a and b, and the weights of the four around it."""
    start_a, slope_a, start_b, slope_b = lines
    at_a = start_a + plane * slope_a
    at_b = start_b + plane * slope_b
    floor_a = np.floor(at_a)
    floor_b = np.floor(at_b)
    share_a = np.float32(at_a - floor_a)
    share_b = np.float32(at_b - floor_b)
    # Each weight is a product of two factors, of which only one carries the length.
    one = np.float32(1)
    near_a = entry(one - share_a, length, power)
    far_a = entry(share_a, length, power)
    near_b = entry(one - share_b, one, power)
    far_b = entry(share_b, one, power)
    return int(floor_a), int(floor_b), (near_a * near_b, far_a * near_b, near_a * far_b, far_a * far_b)


@inline
def _follow(
    target: np.ndarray,
    source: np.ndarray,
    forward: bool,
    ray: int,
    path: RayPath,
    strides: Strides,
    power: int,
    lanes: LaneShape,
) -> None:
    """Sum the voxels along a ray into it, or else spread its value over them, with the entries raised to `power`."""
    (major, a, b), (first, last), lines, length = path
    onward = strides[major]
    along_a = strides[a]
    along_b = strides[b]
    origin = BORDER * (onward + along_a + along_b)  # the first voxel inside the border

    if forward:
        total = zeros(lanes)
        for plane in range(first, last):
            i, j, weights = _crossing(lines, plane, length, power)
            at = origin + plane * onward + i * along_a + j * along_b
            near = multiply_add(weights[1], load(source, at + along_a, lanes), load(source, at, lanes) * weights[0])
            far = multiply_add(
                weights[3], load(source, at + along_a + along_b, lanes), load(source, at + along_b, lanes) * weights[2]
            )
            total = total + (near + far)
        store(target, ray, total)
        return

    value = load(source, ray, lanes)
    for plane in range(first, last):
        i, j, weights = _crossing(lines, plane, length, power)
        at = origin + plane * onward + i * along_a + j * along_b
        for k in range(NEIGHBOURS):
            voxel = at + (k & 1) * along_a + (k >> 1) * along_b
            store(target, voxel, multiply_add(weights[k], value, load(target, voxel, lanes)))


@inline
def _follow_quickly(
    target: np.ndarray,
    source: np.ndarray,
    forward: bool,
    ray: int,
    path: RayPath,
    strides: Strides,
    ahead: int,
    lanes: LaneShape,
) -> None:
    """`_follow` for the entries themselves."""
    (major, a, b), (first, last), (start_a, slope_a, start_b, slope_b), length = path
    line = fixed(start_a + first * slope_a), fixed(slope_a), fixed(start_b + first * slope_b), fixed(slope_b)
    first_plane = BORDER * (strides[Z] + strides[Y] + strides[X]) + first * strides[major]
    planes = first_plane, last - first, strides[major], strides[a], strides[b], ahead
    if forward:
        sum_along(target, ray, source, line, planes, length, lanes)
    else:
        spread_along(target, source, ray, line, planes, length, lanes)


@inline
def _follow_level(
    target: np.ndarray, source: np.ndarray, forward: bool, ray: int, path: RayPath, strides: Strides, lanes: LaneShape
) -> None:
    """`_follow` for a ray that stays in one layer of voxels, as all do in a fan beam. It meets two in each plane."""
    (major, a, b), (first, last), (start, slope, layer, _), length = path
    onward = strides[major]
    along = strides[a]
    origin = BORDER * (onward + along + strides[b]) + int(layer) * strides[b]
    one = np.float32(1)
    value = zeros(lanes) if forward else load(source, ray, lanes)
    for plane in range(first, last):
        position = start + plane * slope
        below = np.floor(position)
        share = np.float32(position - below)
        at = origin + plane * onward + int(below) * along
        near = entry(one - share, length, 1)
        far = entry(share, length, 1)
        if forward:
            value = value + multiply_add(far, load(source, at + along, lanes), load(source, at, lanes) * near)
        else:
            store(target, at, multiply_add(near, value, load(target, at, lanes)))
            store(target, at + along, multiply_add(far, value, load(target, at + along, lanes)))
    if forward:
        store(target, ray, value)


@inline
def _to_a_later_column(column_step: np.ndarray, strides: Strides) -> int:
    """How far on in memory the rays of a later column run. The processor cannot foresee that."""
    scale = VOXELS_AHEAD / np.abs(column_step).max()
    return int(sum([np.round(scale * column_step[axis]) * strides[axis] for axis in range(3)]))


@kernel
def _trace(
    target: np.ndarray,
    source: np.ndarray,
    forward: bool,
    corner: Corner,
    frames: np.ndarray,
    beam: Beam,
    first_row: int,
    lanes: LaneShape,
) -> None:
    """From a bordered slab to projections if `forward`, and otherwise back."""
    ny, nx, nz, width = source.shape if forward else target.shape
    views, columns, rows, _ = target.shape if forward else source.shape
    shape = nz - 2 * BORDER, ny - 2 * BORDER, nx - 2 * BORDER
    strides = width, nx * nz * width, nz * width
    power = int(beam[POWER])
    for view in range(views):
        ahead = _to_a_later_column(frames[view, COLUMN_STEP], strides)
        for column in range(columns):
            for row in range(rows):
                point, direction = ray_of(frames, beam, view, first_row + row, column)
                path = _path(point, direction, beam, corner, shape)
                ray = ((view * columns + column) * rows + row) * width
                _, _, (_, _, start_b, slope_b), _ = path
                if power == 1 and slope_b == 0 and start_b == np.floor(start_b):
                    _follow_level(target, source, forward, ray, path, strides, lanes)
                elif power == 1:
                    _follow_quickly(target, source, forward, ray, path, strides, ahead, lanes)
                else:
                    _follow(target, source, forward, ray, path, strides, power, lanes)


@kernel
def _rows(rays: np.ndarray, frames: np.ndarray, beam: Beam, detector_shape: Shape, shape: Shape) -> CsrArrays:
    rows, columns = detector_shape
    most_entries = NEIGHBOURS * max(shape) * len(rays)
    data = np.empty(most_entries, np.float32)
    indices = np.empty(most_entries, np.int64)
    indptr = np.zeros(len(rays) + 1, np.int64)
    strides = shape[Y] * shape[X], shape[X], 1
    count = 0
    for number, ray in enumerate(rays):
        view = ray // (rows * columns)
        row = ray // columns % rows
        column = ray % columns
        point, direction = ray_of(frames, beam, view, row, column)
        (major, a, b), (first, last), lines, length = _path(point, direction, beam, (0, 0, 0), shape)
        onward = strides[major]
        along_a = strides[a]
        along_b = strides[b]
        size_a = shape[a]
        size_b = shape[b]
        for plane in range(first, last):
            i, j, weights = _crossing(lines, plane, length, int(beam[POWER]))
            for k in range(NEIGHBOURS):
                step_a = k & 1
                step_b = k >> 1
                if weights[k] != 0 and 0 <= i + step_a < size_a and 0 <= j + step_b < size_b:
                    data[count] = weights[k]
                    indices[count] = plane * onward + (i + step_a) * along_a + (j + step_b) * along_b
                    count += 1
        indptr[number + 1] = count
    # The copy frees the unused room. `Rows` copies the indices anyway, where it narrows them.
    return data[:count].copy(), indices[:count], indptr
