"""Joseph's model for a circular cone beam and its transpose, with z as the SIMD lanes.

The rays of one detector column lie in one upright plane. It crosses each plane of voxels between the same two
columns of voxels, so across the plane the weights are scalars. Along z the rays' heights are linear in the row, with
a step near one: so neighbouring outputs read neighbouring inputs, and a few shifted loads take the place of a
gather. That needs no particular instruction set. A slab is (y, x, z) and projections are (view, column, row).
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import aligned_zeros, if_above, load, magnitude, multiply_add, ramp, store, zeros
from dtomo.kernels.layout import padded_lanes
from dtomo.kernels.walks import X, Y, Z, planes_between, ray_of
from dtomo.kernels.weights import entries, entry

LANES = (np.float32(0),) * 8
WIDTH = len(LANES)
FRACTION_BITS = 36
ONE = 1 << FRACTION_BITS
SMALLEST_STEP = 1e-3  # closer to the source than this, a plane is left out
TILE_BYTES = 1 << 18  # of voxels, which stay in the second-level cache while all views pass


def project(slab: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, rows: range, columns: int) -> np.ndarray:
    """The arguments are those of `rays.project`."""
    parts = []
    for system in range(slab.shape[3]):
        projections = np.zeros((len(frames), columns, len(rows) + WIDTH), np.float32)
        _project(projections, padded_lanes(slab[..., system], WIDTH), corner, frames, beam, rows.start)
        parts.append(np.empty((len(frames), columns, len(rows)), np.float32))
        _lengthen(parts[-1], projections, frames, beam, rows.start)
    return _stacked(parts)


def backproject(projections: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, row: int, shape: Any) -> Any:
    parts = []
    for system in range(projections.shape[3]):
        lengthened = np.zeros((*projections.shape[:2], -(-projections.shape[2] // WIDTH) * WIDTH), np.float32)
        _lengthen(lengthened, np.ascontiguousarray(projections[..., system]), frames, beam, row)
        slab = np.zeros((*shape[:2], -(-shape[2] // WIDTH) * WIDTH), np.float32)
        _backproject(slab, lengthened, corner, frames, beam, row)
        parts.append(np.ascontiguousarray(slab[:, :, : shape[2]]))
    return _stacked(parts)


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
def _taps(step: float, reach: float) -> Any:
    """How far before lane 0's position the shifted loads begin, and how many there are."""
    drift = (step - 1) * (WIDTH - 1)
    return reach - min(drift, 0.0), int(np.ceil(abs(drift) + 2 * reach))


@inline
def _interpolate(line: Any, at: int, position: int, taps: int, spread: Any, sharp: Any, power: int) -> Any:
    """Lane k gets the sum over i of line[at + i] · hat((p + k · step − i) · sharp), for a position p.

    `position` is p less the lead of `_taps`, in fixed point, and `spread` is (lead − 1 + k · (step − 1)) · sharp. The
    line has zeros wherever this reads beyond its ends.
    """
    distance = spread + np.float32(position & (ONE - 1)) * (sharp * np.float32(1 / ONE))
    at, total = at + (position >> FRACTION_BITS) + 1, zeros(LANES)
    for tap in range(taps):
        share = 1 - magnitude(distance - np.float32(tap) * sharp)
        weight = if_above(share, 0, share, 0) if power == 1 else entries(share, 1, power)
        total = multiply_add(weight, load(line, at + tap, LANES), total)
    return total


@inline
def _add_to_rays(
    rays: Any, start: int, stop: int, line: Any, at: int, position: int, stride: int, taps: int, spread: Any, power: int
) -> None:
    for row in range(start, stop, WIDTH):
        store(rays, row, load(rays, row, LANES) + _interpolate(line, at, position, taps, spread, np.float32(1), power))
        position += stride


@inline
def _add_to_voxels(tile: Any, start: int, stop: int, across: Any, line: Any, along: Any, taps: int, power: int) -> None:
    (sideways, near, far), (at, position, stride, spread, sharp) = across, along
    for z in range(start, stop, WIDTH):
        value = _interpolate(line, at, position, taps, spread, sharp, power)
        store(tile, z, multiply_add(near, value, load(tile, z, LANES)))
        store(tile, z + sideways, multiply_add(far, value, load(tile, z + sideways, LANES)))
        position += stride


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
    return (int(2 * largest) + 4) * WIDTH


@kernel
def _project(projections: Any, slab: Any, corner: Any, frames: Any, beam: Any, top: int) -> None:
    (ny, nx, nz), (views, columns, pitch) = slab.shape, projections.shape
    power, rows, side, one = int(beam[2]), pitch - WIDTH, _tile_side(nz), np.float32(1)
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
                    ray = (view * columns + column) * pitch
                    for plane in range(first, last):
                        step = (plane - source) * rise
                        if step < SMALLEST_STEP:
                            continue
                        bottom = frames[view, 0, Z] - corner[Z] + (plane - source) * climb
                        lead, taps = _taps(step, 1.0)
                        spread, inverse = ramp(LANES) * (step - 1) + (lead - 1), 1 / step
                        low = int(min(max(0.0, (-1 - bottom) * inverse + 1), rows)) & -WIDTH
                        start, stop = ray + low, ray + int(min(max(0.0, (nz - bottom) * inverse + 1), rows))
                        at = margin + (plane - first) * span
                        fixed, stride = int((bottom + low * step - lead) * ONE), int(WIDTH * step * ONE)
                        # The usual numbers of taps get loops of their own, which the compiler unrolls.
                        if power == 1 and taps == 3:
                            _add_to_rays(projections, start, stop, lines, at, fixed, stride, 3, spread, 1)
                        elif power == 1 and taps == 4:
                            _add_to_rays(projections, start, stop, lines, at, fixed, stride, 4, spread, 1)
                        else:
                            _add_to_rays(projections, start, stop, lines, at, fixed, stride, taps, spread, power)


@kernel
def _backproject(slab: Any, projections: Any, corner: Any, frames: Any, beam: Any, top: int) -> None:
    (ny, nx, nz), (views, columns, pitch) = slab.shape, projections.shape
    power, rows, side, one = int(beam[2]), pitch, _tile_side(nz), np.float32(1)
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
                    ray = (view * columns + column) * pitch
                    for row in range(0, pitch, WIDTH):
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
                        step, sharp = 1 / rise_here, np.float32(rise_here)
                        lead, taps = _taps(step, step)
                        spread = ramp(LANES) * (1 - rise_here) + (lead - 1) * rise_here
                        low = int(min(max(0.0, bottom - rise_here), nz)) & -WIDTH
                        start, stop = at + low, at + int(min(max(0.0, bottom + rows * rise_here + 2), nz))
                        beside = sideways, near, far
                        along = (
                            margin,
                            int(((low - bottom) * step - lead) * ONE),
                            int(WIDTH * step * ONE),
                            spread,
                            sharp,
                        )
                        if power == 1 and taps <= 3:
                            _add_to_voxels(tile, start, stop, beside, line, along, 3, 1)
                        elif power == 1 and taps == 4:
                            _add_to_voxels(tile, start, stop, beside, line, along, 4, 1)
                        else:
                            _add_to_voxels(tile, start, stop, beside, line, along, taps, power)
            for y in range(tall):
                for x in range(broad):
                    for z in range(0, nz, WIDTH):
                        voxels = load(tile, ((y + 2) * (side + 4) + x + 2) * nz + z, LANES)
                        store(slab, ((y0 + y) * nx + x0 + x) * nz + z, voxels)
