"""Joseph's model for a circular cone beam and its transpose, with z as the SIMD lanes.

The rays of one detector column lie in one upright plane. It crosses each plane of voxels between the same two
columns of voxels, so across the plane the weights are scalars. Along z the rays' heights are linear in the row, so
each plane resamples one line. A slab is (y, x, z) and projections are (view, column, row).
"""

import math
from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.entries import entry
from dtomo.kernels.lanes import aligned_zeros, load, multiply_add, store
from dtomo.kernels.layout import padded_lanes
from dtomo.kernels.resampling import LANES, WIDTH, add_resampled, margin_for
from dtomo.kernels.walks import X, Y, Z, planes_between, ray_of

SMALLEST_STEP = 1e-3  # closer to the source than this, a plane is left out
TILE_BYTES = 1 << 18  # of voxels, which stay in the second-level cache while all views pass


def project(slab: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, rows: range, columns: int) -> np.ndarray:
    """The arguments are those of `rays.project`."""
    parts = []
    for system in range(slab.shape[3]):
        projections = _padded_zeros(len(frames), columns, len(rows))
        _project(projections, padded_lanes(slab[..., system], WIDTH), corner, frames, beam, rows.start)
        parts.append(np.empty((len(frames), columns, len(rows)), np.float32))
        _lengthen(parts[-1], projections, frames, beam, rows.start)
    return _stacked(parts)


def backproject(projections: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, row: int, shape: Any) -> Any:
    parts = []
    for system in range(projections.shape[3]):
        lengthened = _padded_zeros(*projections.shape[:3])
        _lengthen(lengthened, np.ascontiguousarray(projections[..., system]), frames, beam, row)
        slab = _padded_zeros(*shape[:3])
        _backproject(slab, lengthened, corner, frames, beam, row)
        parts.append(np.ascontiguousarray(slab[:, :, : shape[2]]))
    return _stacked(parts)


def _padded_zeros(first: int, second: int, lanes: int) -> np.ndarray:
    """Whole vectors along the last axis, none of which straddles two cache lines."""
    shape = first, second, -(-lanes // WIDTH) * WIDTH
    return aligned_zeros.py_func(math.prod(shape)).reshape(shape)


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0][..., None] if len(parts) == 1 else np.stack(parts, axis=-1)


@kernel
def _lengthen(target: Any, source: Any, frames: Any, beam: Any, top: int) -> None:
    """Multiply each ray by the length of its steps."""
    views, columns, rows = target.shape[0], target.shape[1], min(target.shape[2], source.shape[2])
    for view in range(views):
        for column in range(columns):
            direction = ray_of(frames, beam, view, top, column)[1]
            level = (direction[Y] * beam[4]) ** 2 + (direction[X] * beam[5]) ** 2
            inverse, rise = 1 / max(abs(direction[Y]), abs(direction[X])), frames[view, 3, Z]
            for row in range(rows):
                length = np.sqrt(np.float32((level + ((direction[Z] + row * rise) * beam[3]) ** 2) * inverse**2))
                target[view, column, row] = source[view, column, row] * entry(np.float32(1), length, int(beam[2]))


@inline
def _fan(frames: Any, beam: Any, view: int, column: int, top: int) -> Any:
    """A column's rays: whether they step along y, and where they are in plane p.

    Across the plane they are at across + p · drift. Row r is at the height z + (p − source) · (climb + r · rise).
    """
    direction = ray_of(frames, beam, view, top, column)[1]
    along_y = abs(direction[Y]) >= abs(direction[X])
    major, minor = (Y, X) if along_y else (X, Y)
    inverse, source = 1 / direction[major], frames[view, 0, major]
    drift = direction[minor] * inverse
    across = frames[view, 0, minor] - source * drift
    return along_y, across, drift, source, direction[Z] * inverse, frames[view, 3, Z] * inverse


@inline
def _columns_seeing(frames: Any, view: int, y: int, x: int, tall: int, broad: int, columns: int) -> Any:
    """The detector columns whose rays pass within a voxel of a tile."""
    to_y, to_x = frames[view, 1, Y] - frames[view, 0, Y], frames[view, 1, X] - frames[view, 0, X]
    step_y, step_x = frames[view, 2, Y], frames[view, 2, X]
    low, high, ahead = np.inf, -np.inf, to_x * step_y - to_y * step_x
    for corner_y in (y - 1, y + tall):
        for corner_x in (x - 1, x + broad):
            dy, dx = corner_y - frames[view, 0, Y], corner_x - frames[view, 0, X]
            depth = dx * step_y - dy * step_x
            if depth * ahead <= 0:
                return 0, columns
            column = (to_x * dy - to_y * dx) / depth
            low, high = min(low, column), max(high, column)
    return int(min(max(0.0, np.ceil(low)), columns)), int(max(0.0, min(np.floor(high) + 1, columns)))


@inline
def _tile_side(depth: int) -> int:
    return max(8, int(np.sqrt(TILE_BYTES / 4 / depth)))


@inline
def _margin(frames: Any, beam: Any, shape: Any, corner: Any, forward: bool) -> int:
    """Zeros enough on either side of a line for the largest step that any ray has in the slab."""
    largest = 1.0
    for view in range(len(frames)):
        step_y, step_x = frames[view, 2, Y], frames[view, 2, X]
        source_y, source_x = frames[view, 0, Y], frames[view, 0, X]
        detector = (frames[view, 1, X] - source_x) * step_y - (frames[view, 1, Y] - source_y) * step_x
        for y in (corner[Y] - 2, corner[Y] + shape[0] + 1):
            for x in (corner[X] - 2, corner[X] + shape[1] + 1):
                step = abs(frames[view, 3, Z] * ((x - source_x) * step_y - (y - source_y) * step_x) / detector)
                largest = max(largest, step if forward else 1 / max(step, SMALLEST_STEP))
    return margin_for(largest)


@kernel
def _project(projections: Any, slab: Any, corner: Any, frames: Any, beam: Any, top: int) -> None:
    (ny, nx, nz), (views, columns, rows) = slab.shape, projections.shape
    power, side, one = int(beam[2]), _tile_side(nz), np.float32(1)
    margin = _margin(frames, beam, slab.shape, corner, True)
    span = nz + margin
    tile = aligned_zeros((side + 4) ** 2 * nz)
    lines = aligned_zeros(side * span + margin)
    for y0 in range(0, ny, side):
        for x0 in range(0, nx, side):
            tall, broad = min(side, ny - y0), min(side, nx - x0)
            tile[:] = 0
            for y in range(tall):
                for x in range(broad):
                    for z in range(0, nz, WIDTH):
                        voxels = load(slab, ((y0 + y) * nx + x0 + x) * nz + z, LANES)
                        store(tile, ((y + 2) * (side + 4) + x + 2) * nz + z, voxels)
            y1, x1 = corner[Y] + y0, corner[X] + x0
            for view in range(views):
                begin, end = _columns_seeing(frames, view, y1, x1, tall, broad, columns)
                for column in range(begin, end):
                    along_y, across, drift, source, climb, rise = _fan(frames, beam, view, column, top)
                    plane0, planes, edge, breadth = (y1, tall, x1, broad) if along_y else (x1, broad, y1, tall)
                    onward, sideways = ((side + 4) * nz, nz) if along_y else (nz, (side + 4) * nz)
                    first, last = planes_between(across, drift, edge - 1, edge + breadth, plane0, plane0 + planes)
                    # Blend every plane before any is read: a shifted load would stall on a store just made.
                    for plane in range(first, last):
                        position = min(max(across + plane * drift - edge, -1.0), breadth)
                        below = np.floor(position)
                        share = np.float32(position - below)
                        near, far = entry(one - share, one, power), entry(share, one, power)
                        at = (plane - plane0 + 2) * onward + (int(below) + 2) * sideways
                        for z in range(0, nz, WIDTH):
                            blend = multiply_add(
                                far, load(tile, at + sideways + z, LANES), load(tile, at + z, LANES) * near
                            )
                            store(lines, margin + (plane - first) * span + z, blend)
                    ray = (view * columns + column) * rows
                    for plane in range(first, last):
                        step = (plane - source) * rise
                        if step < SMALLEST_STEP:
                            continue
                        bottom = frames[view, 0, Z] - corner[Z] + (plane - source) * climb
                        inverse = 1 / step
                        low = int(min(max(0.0, (-1 - bottom) * inverse + 1), rows)) & -WIDTH
                        high = int(min(max(0.0, (nz - bottom) * inverse + 1), rows))
                        blended = lines, margin + (plane - first) * span, bottom + low * step, step
                        add_resampled((projections, ray + low, ray + high, 0, one, one), blended, False, power)


@kernel
def _backproject(slab: Any, projections: Any, corner: Any, frames: Any, beam: Any, top: int) -> None:
    (ny, nx, nz), (views, columns, rows) = slab.shape, projections.shape
    power, side, one = int(beam[2]), _tile_side(nz), np.float32(1)
    margin = _margin(frames, beam, slab.shape, corner, False)
    tile, line = aligned_zeros((side + 4) ** 2 * nz), aligned_zeros(rows + 2 * margin)
    for y0 in range(0, ny, side):
        for x0 in range(0, nx, side):
            tall, broad = min(side, ny - y0), min(side, nx - x0)
            tile[:] = 0
            y1, x1 = corner[Y] + y0, corner[X] + x0
            for view in range(views):
                begin, end = _columns_seeing(frames, view, y1, x1, tall, broad, columns)
                for column in range(begin, end):
                    along_y, across, drift, source, climb, rise = _fan(frames, beam, view, column, top)
                    plane0, planes, edge, breadth = (y1, tall, x1, broad) if along_y else (x1, broad, y1, tall)
                    onward, sideways = ((side + 4) * nz, nz) if along_y else (nz, (side + 4) * nz)
                    first, last = planes_between(across, drift, edge - 1, edge + breadth, plane0, plane0 + planes)
                    ray = (view * columns + column) * rows
                    for row in range(0, rows, WIDTH):
                        store(line, margin + row, load(projections, ray + row, LANES))
                    for plane in range(first, last):
                        rise_here = (plane - source) * rise
                        if rise_here < SMALLEST_STEP:
                            continue
                        position = min(max(across + plane * drift - edge, -1.0), breadth)
                        below = np.floor(position)
                        share = np.float32(position - below)
                        near, far = entry(one - share, one, power), entry(share, one, power)
                        at = (plane - plane0 + 2) * onward + (int(below) + 2) * sideways
                        bottom = frames[view, 0, Z] - corner[Z] + (plane - source) * climb
                        low = int(min(max(0.0, bottom - rise_here), nz)) & -WIDTH
                        high = int(min(max(0.0, bottom + rows * rise_here + 2), nz))
                        voxels, step = (tile, at + low, at + high, sideways, near, far), 1 / rise_here
                        add_resampled(voxels, (line, margin, (low - bottom) * step, step), True, power)
            for y in range(tall):
                for x in range(broad):
                    for z in range(0, nz, WIDTH):
                        sums = load(tile, ((y + 2) * (side + 4) + x + 2) * nz + z, LANES)
                        store(slab, ((y0 + y) * nx + x0 + x) * nz + z, sums)
