"""Joseph's model and its transpose for a cone with an upright detector, on a circle or a helix, with z as the lanes.

The rays of one detector column lie in one upright plane. It crosses each plane of voxels between the same two
columns of voxels, so across the plane the weights are scalars. Along z the rays' heights are linear in the row, so
each plane resamples one line. A slab is (y, x, z) and projections are (view, column, row).
"""

import math
from itertools import product

import numpy as np

from dtomo import recycling
from dtomo.kernels import team
from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.coordinates import (
    COLUMN_STEP,
    FIRST_PIXEL,
    POWER,
    ROW_STEP,
    SOURCE,
    VOXEL_X,
    VOXEL_Y,
    VOXEL_Z,
    Beam,
    Corner,
    Shape,
    Span,
    X,
    Y,
    Z,
)
from dtomo.kernels.entries import entry
from dtomo.kernels.lanes import FLOAT32_BYTES, aligned_buffer, load, multiply_add, store
from dtomo.kernels.layout import padded_lanes
from dtomo.kernels.ray_paths import planes_between, ray_of
from dtomo.kernels.resampling import (
    LANES,
    WIDTH,
    Change,
    Source,
    add_resampled,
    add_sum_of_lines,
    can_sum_lines,
    margin_for,
)

SMALLEST_STEP = 1e-3  # closer to the source than this, a plane is left out
UPRIGHT = 1e-6  # voxels by which a detector may lean, from one end to the other
TILE_BYTES = 1 << 18  # of voxels, which stay in the second-level cache while all views pass
SMALLEST_TILE_SIDE = 8
BORDER = 2  # of zeros round a tile in y and x, which spare the bounds checks

Fan = tuple[bool, float, float, float, float, float]  # along_y, across, drift, source, climb, rise: see `_fan`


def serves(frames: np.ndarray, detector_shape: Shape, shape: Shape) -> bool:
    """Whether these kernels give the same as those of `rays.py`, for a cone's `frames` and a grid of this `shape`."""
    rows, columns = detector_shape
    source, first_pixel, column_step, row_step = frames.swapaxes(0, 1)
    leaning = max(abs(row_step[:, Y:]).max() * rows, abs(column_step[:, Z]).max() * columns)
    if leaning > UPRIGHT or np.ptp(np.sign(row_step[:, Z])):
        return False

    # No ray may climb so steeply that it would step along z. The nearest column's climb the most.
    to_pixel = first_pixel - source
    normal = np.column_stack([column_step[:, X], -column_step[:, Y]]) / np.hypot(*column_step[:, Y:].T)[:, None]
    distance = np.sum(normal * to_pixel[:, Y:], axis=1)
    climb = np.maximum(abs(to_pixel[:, Z]), abs(to_pixel[:, Z] + (rows - 1) * row_step[:, Z]))
    if (np.sqrt(2) * climb >= abs(distance)).any():
        return False

    # And all of the grid must lie in front of the source.
    corners = np.array(list(product((-1, shape[Y]), (-1, shape[X]))))
    depths = np.einsum("vci,vi->vc", corners - source[:, None, Y:], normal)
    return bool((depths / distance[:, None] * abs(row_step[:, [Z]]) > SMALLEST_STEP).all())


def _counts_downwards(frames: np.ndarray) -> bool:
    return bool(len(frames) and frames[0, ROW_STEP, Z] < 0)


def _upside_down(frames: np.ndarray) -> np.ndarray:
    """The frames in which row r has become row −r."""
    turned = frames.copy()
    turned[:, ROW_STEP] *= -1
    return turned


def project(slab: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, rows: range, columns: int) -> np.ndarray:
    """The arguments are those of `rays.project`."""
    if _counts_downwards(frames):
        return np.ascontiguousarray(
            project(slab, corner, _upside_down(frames), beam, range(1 - rows.stop, 1 - rows.start), columns)[:, :, ::-1]
        )
    systems = range(slab.shape[3])
    return _stacked([_projections_of(slab[..., system], corner, frames, beam, rows, columns) for system in systems])


def _projections_of(
    slab: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, rows: range, columns: int
) -> np.ndarray:
    padded = padded_lanes(slab, WIDTH)
    projections = recycling.empty((len(frames), columns, len(rows)))

    def project_views(views: slice) -> None:
        sums = _padded_zeros(len(frames[views]), columns, len(rows))
        _project(sums, padded, corner, frames[views], beam, rows.start)
        _lengthen(projections[views], sums, frames[views], beam, rows.start)

    team.share_out(project_views, len(frames))
    return projections


def backproject(
    projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, row: int, shape: Shape
) -> np.ndarray:
    """The arguments are those of `rays.backproject`."""
    if _counts_downwards(frames):
        return backproject(
            projections[:, :, ::-1], corner, _upside_down(frames), beam, 1 - row - projections.shape[2], shape
        )
    systems = range(projections.shape[3])
    return _stacked([_slab_of(projections[..., system], corner, frames, beam, row, shape) for system in systems])


def _slab_of(
    projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, row: int, shape: Shape
) -> np.ndarray:
    views, columns, rows = projections.shape
    ny, nx, nz = shape[:3]
    lengthened = recycling.empty((views, columns, _whole_vectors(rows)))
    slab = recycling.empty((ny, nx, _whole_vectors(nz)))

    def lengthen(some: slice) -> None:
        lengthened[some, :, rows:] = 0
        _lengthen(lengthened[some], np.ascontiguousarray(projections[some]), frames[some], beam, row)

    def backproject_strip(strip: slice) -> None:
        _backproject(slab[strip], lengthened, (corner[Z], corner[Y] + strip.start, corner[X]), frames, beam, row)

    team.share_out(lengthen, views)
    team.share_out(backproject_strip, ny)
    return np.ascontiguousarray(slab[:, :, :nz])


def _whole_vectors(lanes: int) -> int:
    return math.ceil(lanes / WIDTH) * WIDTH


def _padded_zeros(first: int, second: int, lanes: int) -> np.ndarray:
    """Whole vectors along the last axis, none of which straddles two cache lines."""
    return recycling.zeros((first, second, _whole_vectors(lanes)))


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0][..., None]  # without a copy
    return np.stack(parts, axis=-1)


@kernel
def _lengthen(target: np.ndarray, source: np.ndarray, frames: np.ndarray, beam: Beam, first_row: int) -> None:
    """Multiply each ray by the length of its steps."""
    views = target.shape[0]
    columns = target.shape[1]
    rows = min(target.shape[2], source.shape[2])  # one of the two is padded
    for view in range(views):
        for column in range(columns):
            _, direction = ray_of(frames, beam, view, first_row, column)
            level_squared = (direction[Y] * beam[VOXEL_Y]) ** 2 + (direction[X] * beam[VOXEL_X]) ** 2
            per_plane = 1 / max(abs(direction[Y]), abs(direction[X]))
            rise = frames[view, ROW_STEP, Z]
            for row in range(rows):
                height = (direction[Z] + row * rise) * beam[VOXEL_Z]
                length = np.sqrt(np.float32((level_squared + height**2) * per_plane**2))
                target[view, column, row] = source[view, column, row] * entry(np.float32(1), length, int(beam[POWER]))


@inline
def _fan(frames: np.ndarray, beam: Beam, view: int, column: int, first_row: int) -> Fan:
    """A column's rays: whether they step along y, and where they are in plane p.

    Across the plane they are at across + p · drift. Row r is at the height z + (p − source) · (climb + r · rise).
    """
    _, direction = ray_of(frames, beam, view, first_row, column)
    along_y = abs(direction[Y]) >= abs(direction[X])
    major, minor = (Y, X) if along_y else (X, Y)
    per_plane = 1 / direction[major]
    source = frames[view, SOURCE, major]
    drift = direction[minor] * per_plane
    across = frames[view, SOURCE, minor] - source * drift
    climb = direction[Z] * per_plane
    rise = frames[view, ROW_STEP, Z] * per_plane
    return along_y, across, drift, source, climb, rise


@inline
def _columns_seeing(frames: np.ndarray, view: int, y: int, x: int, tile_ny: int, tile_nx: int, columns: int) -> Span:
    """The detector columns whose rays pass within a voxel of the tile that begins at (y, x)."""
    to_pixel_y = frames[view, FIRST_PIXEL, Y] - frames[view, SOURCE, Y]
    to_pixel_x = frames[view, FIRST_PIXEL, X] - frames[view, SOURCE, X]
    step_y = frames[view, COLUMN_STEP, Y]
    step_x = frames[view, COLUMN_STEP, X]
    # A depth is measured from the source, by the cross product with a column's step.
    detector_depth = to_pixel_x * step_y - to_pixel_y * step_x
    low = np.inf
    high = -np.inf
    for corner_y in (y - 1, y + tile_ny):
        for corner_x in (x - 1, x + tile_nx):
            dy = corner_y - frames[view, SOURCE, Y]
            dx = corner_x - frames[view, SOURCE, X]
            depth = dx * step_y - dy * step_x
            if depth * detector_depth <= 0:  # the corner is behind the source, so any column may see the tile
                return 0, columns
            column = (to_pixel_x * dy - to_pixel_y * dx) / depth
            low = min(low, column)
            high = max(high, column)
    begin = int(min(max(0.0, np.ceil(low)), columns))
    end = int(max(0.0, min(np.floor(high) + 1, columns)))
    return begin, end


@inline
def _tile_side(nz: int) -> int:
    return max(SMALLEST_TILE_SIDE, int(np.sqrt(TILE_BYTES / FLOAT32_BYTES / nz)))


@inline
def _margin(frames: np.ndarray, beam: Beam, shape: Shape, corner: Corner, forward: bool) -> int:
    """Zeros enough on either side of a line for the largest step that any ray has in the slab."""
    ny, nx, _ = shape
    largest = 1.0
    for view in range(len(frames)):
        step_y = frames[view, COLUMN_STEP, Y]
        step_x = frames[view, COLUMN_STEP, X]
        source_y = frames[view, SOURCE, Y]
        source_x = frames[view, SOURCE, X]
        to_pixel_x = frames[view, FIRST_PIXEL, X] - source_x
        to_pixel_y = frames[view, FIRST_PIXEL, Y] - source_y
        detector_depth = to_pixel_x * step_y - to_pixel_y * step_x
        # The step grows with the depth, so its extremes are at the corners.
        for y in (corner[Y] - BORDER, corner[Y] + ny - 1 + BORDER):
            for x in (corner[X] - BORDER, corner[X] + nx - 1 + BORDER):
                depth = (x - source_x) * step_y - (y - source_y) * step_x
                slices_per_row = abs(frames[view, ROW_STEP, Z] * depth / detector_depth)
                step = slices_per_row if forward else 1 / max(slices_per_row, SMALLEST_STEP)
                largest = max(largest, step)
    return margin_for(largest)


@kernel
def _project(
    projections: np.ndarray, slab: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, first_row: int
) -> None:
    ny, nx, nz = slab.shape
    views, columns, rows = projections.shape
    power = int(beam[POWER])
    one = np.float32(1)
    side = _tile_side(nz)
    pitch = side + 2 * BORDER
    margin = _margin(frames, beam, slab.shape, corner, True)
    line_stride = nz + margin
    tile = aligned_buffer(pitch**2 * nz)
    lines = aligned_buffer(side * line_stride + margin)  # a line along z for each plane, with zeros between them

    for y0 in range(0, ny, side):
        for x0 in range(0, nx, side):
            tile_ny = min(side, ny - y0)
            tile_nx = min(side, nx - x0)
            tile[:] = 0
            for y in range(tile_ny):
                for x in range(tile_nx):
                    for z in range(0, nz, WIDTH):
                        voxels = load(slab, ((y0 + y) * nx + x0 + x) * nz + z, LANES)
                        store(tile, ((y + BORDER) * pitch + x + BORDER) * nz + z, voxels)

            tile_y = corner[Y] + y0  # in the whole volume, as the frames count
            tile_x = corner[X] + x0
            for view in range(views):
                begin, end = _columns_seeing(frames, view, tile_y, tile_x, tile_ny, tile_nx, columns)
                for column in range(begin, end):
                    along_y, across, drift, source, climb, rise = _fan(frames, beam, view, column, first_row)
                    # The tile as these rays meet it: its planes, its extent across them, and the strides of both.
                    plane0, planes = (tile_y, tile_ny) if along_y else (tile_x, tile_nx)
                    edge, breadth = (tile_x, tile_nx) if along_y else (tile_y, tile_ny)
                    onward, sideways = (pitch * nz, nz) if along_y else (nz, pitch * nz)
                    first, last = planes_between(across, drift, edge - 1, edge + breadth, plane0, plane0 + planes)

                    low, high = _slices_met(
                        frames, view, corner, (first - source, last - 1 - source), climb, rise, rows, nz
                    )

                    # Blend every plane before any is read: a shifted load would stall on a store just made.
                    for plane in range(first, last):
                        position = min(max(across + plane * drift - edge, -1.0), breadth)
                        below = np.floor(position)
                        share = np.float32(position - below)
                        near = entry(one - share, one, power)
                        far = entry(share, one, power)
                        at = (plane - plane0 + BORDER) * onward + (int(below) + BORDER) * sideways
                        for z in range(low, high, WIDTH):
                            far_voxels = load(tile, at + sideways + z, LANES)
                            near_voxels = load(tile, at + z, LANES)
                            blend = multiply_add(far, far_voxels, near_voxels * near)
                            store(lines, margin + (plane - first) * line_stride + z, blend)

                    first_ray = (view * columns + column) * rows
                    bottom = frames[view, SOURCE, Z] - corner[Z] + (first - source) * climb
                    first_line = lines, margin, bottom, (first - source) * rise
                    change = last - first, line_stride, climb, rise
                    _add_lines(projections, first_ray, first_line, change, nz, power)


@inline
def _slices_met(
    frames: np.ndarray,
    view: int,
    corner: Corner,
    depths: tuple[float, float],
    climb: float,
    rise: float,
    rows: int,
    nz: int,
) -> Span:
    """Those that a column's rays pass between two planes. In a helix they are few of a slab's."""
    nearest, farthest = depths
    level = frames[view, SOURCE, Z] - corner[Z]
    top_climb = climb + (rows - 1) * rise
    lowest = level + min(nearest * climb, farthest * climb)
    highest = level + max(nearest * top_climb, farthest * top_climb)
    return int(min(max(0.0, lowest - 1), nz)) & -WIDTH, int(min(max(0.0, highest + 3), nz))


@inline
def _add_lines(
    projections: np.ndarray, first_ray: int, first_line: Source, change: Change, nz: int, power: int
) -> None:
    """Add up the planes of a detector column. Row r meets a plane's line at the height bottom + r · slices_per_row."""
    rows = projections.shape[2]
    lines, origin, bottom, slices_per_row = first_line
    planes, line_stride, climb, rise = change
    if planes > 1 and power == 1 and can_sum_lines(first_line, change, rows):
        first_low, first_high = _rows_meeting(bottom, slices_per_row, nz, rows)
        last_low, last_high = _rows_meeting(
            bottom + (planes - 1) * climb, slices_per_row + (planes - 1) * rise, nz, rows
        )
        low = min(first_low, last_low)
        high = max(first_high, last_high)
        from_line = lines, origin, bottom + low * slices_per_row, slices_per_row
        from_row_low = planes, line_stride, climb + low * rise, rise
        add_sum_of_lines(projections, first_ray + low, first_ray + high, from_line, from_row_low)
        return

    one = np.float32(1)
    for _ in range(planes):
        if slices_per_row >= SMALLEST_STEP:
            low, high = _rows_meeting(bottom, slices_per_row, nz, rows)
            from_line = lines, origin, bottom + low * slices_per_row, slices_per_row
            to_rays = projections, first_ray + low, first_ray + high, 0, one, one
            add_resampled(to_rays, from_line, False, power)
        origin += line_stride
        bottom += climb
        slices_per_row += rise


@inline
def _rows_meeting(bottom: float, slices_per_row: float, nz: int, rows: int) -> Span:
    rows_per_slice = 1 / slices_per_row
    low = int(min(max(0.0, (-1 - bottom) * rows_per_slice + 1), rows))
    high = int(min(max(0.0, (nz - bottom) * rows_per_slice + 1), rows))
    return low & -WIDTH, high  # from the start of a vector


@kernel
def _backproject(
    slab: np.ndarray, projections: np.ndarray, corner: Corner, frames: np.ndarray, beam: Beam, first_row: int
) -> None:
    """`_project` in reverse: a detector column is resampled along z, and shared out to two columns of voxels."""
    ny, nx, nz = slab.shape
    views, columns, rows = projections.shape
    power = int(beam[POWER])
    one = np.float32(1)
    side = _tile_side(nz)
    pitch = side + 2 * BORDER
    margin = _margin(frames, beam, slab.shape, corner, False)
    tile = aligned_buffer(pitch**2 * nz)
    line = aligned_buffer(rows + 2 * margin)  # one detector column, between zeros

    for y0 in range(0, ny, side):
        for x0 in range(0, nx, side):
            tile_ny = min(side, ny - y0)
            tile_nx = min(side, nx - x0)
            tile[:] = 0

            tile_y = corner[Y] + y0  # in the whole volume, as the frames count
            tile_x = corner[X] + x0
            for view in range(views):
                begin, end = _columns_seeing(frames, view, tile_y, tile_x, tile_ny, tile_nx, columns)
                for column in range(begin, end):
                    along_y, across, drift, source, climb, rise = _fan(frames, beam, view, column, first_row)
                    plane0, planes = (tile_y, tile_ny) if along_y else (tile_x, tile_nx)
                    edge, breadth = (tile_x, tile_nx) if along_y else (tile_y, tile_ny)
                    onward, sideways = (pitch * nz, nz) if along_y else (nz, pitch * nz)
                    first, last = planes_between(across, drift, edge - 1, edge + breadth, plane0, plane0 + planes)

                    first_ray = (view * columns + column) * rows
                    for row in range(0, rows, WIDTH):
                        store(line, margin + row, load(projections, first_ray + row, LANES))

                    for plane in range(first, last):
                        slices_per_row = (plane - source) * rise
                        if slices_per_row < SMALLEST_STEP:
                            continue
                        position = min(max(across + plane * drift - edge, -1.0), breadth)
                        below = np.floor(position)
                        share = np.float32(position - below)
                        near = entry(one - share, one, power)
                        far = entry(share, one, power)
                        at = (plane - plane0 + BORDER) * onward + (int(below) + BORDER) * sideways

                        bottom = frames[view, SOURCE, Z] - corner[Z] + (plane - source) * climb
                        low = int(min(max(0.0, bottom - slices_per_row), nz))
                        low &= -WIDTH  # down to the start of a vector
                        high = int(min(max(0.0, bottom + rows * slices_per_row + 2), nz))
                        to_voxels = tile, at + low, at + high, sideways, near, far
                        rows_per_slice = 1 / slices_per_row
                        from_line = line, margin, (low - bottom) * rows_per_slice, rows_per_slice
                        add_resampled(to_voxels, from_line, True, power)

            for y in range(tile_ny):
                for x in range(tile_nx):
                    for z in range(0, nz, WIDTH):
                        sums = load(tile, ((y + BORDER) * pitch + x + BORDER) * nz + z, LANES)
                        store(slab, ((y0 + y) * nx + x0 + x) * nz + z, sums)
