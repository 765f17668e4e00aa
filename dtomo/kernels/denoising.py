"""Steps towards min ½ ‖x − rough‖² + weight · TV(x) within bounds, on a tile that stays in the processor's cache.

They are projected gradient steps on the dual (Chambolle, 2005), which is a vector at each voxel, of length one or
less, that points across the edges. Differences are backward ones, and zero at the tile's first voxel on each axis.
"""

import numpy as np

from dtomo.kernels.compiling import helper, kernel

# The fields of a tile. Each has the axes of a block, (y, x, z).
IMAGE, DUAL_Y, DUAL_X, DUAL_Z, ROUGH, LOW, HIGH = range(7)
FIELDS = 7
ONE = np.float32(1)


@kernel
def denoise(tile: np.ndarray, rates: np.ndarray, weight: np.float32, is_bound_even: bool) -> None:
    """A step for each of the `rates`. The image is made before each step, and after the last.

    With `is_bound_even` the first row's bounds serve all.
    """
    _, rows, columns, lanes = tile.shape
    length = columns * lanes
    lines = tile.reshape(FIELDS, rows, length)
    nothing = np.zeros(length, np.float32)
    has_lane_before = np.ones(length, np.float32)
    has_lane_before[::lanes] = 0
    # With these zeros, a difference may run from the end of one column into the next.
    tile[DUAL_Y, 0] = 0
    tile[DUAL_X, :, 0] = 0
    tile[DUAL_Z, :, :, 0] = 0

    # Each step follows one row behind the step before it, so that all of them share one pass over the tile.
    for front in range(rows + len(rates)):
        for step in range(len(rates) + 1):
            row = front - step
            if not 0 <= row < rows:
                continue
            image = lines[IMAGE, row]
            along_y = lines[DUAL_Y, row]
            along_x = lines[DUAL_X, row]
            along_z = lines[DUAL_Z, row]
            next_along_y = nothing
            if row + 1 < rows:
                next_along_y = lines[DUAL_Y, row + 1]
            bounds_row = row * (not is_bound_even)
            _divergence(image, along_y, next_along_y, along_x, along_z, lanes)
            _smoothed(image, lines[ROUGH, row], weight, lines[LOW, bounds_row], lines[HIGH, bounds_row])
            if step < len(rates):
                above = lines[IMAGE, max(row - 1, 0)]
                rate = rates[step] / weight
                _turn_dual(along_y, along_x, along_z, image, above, has_lane_before, lanes, rate)


@helper
def _divergence(
    out: np.ndarray, along_y: np.ndarray, next_along_y: np.ndarray, along_x: np.ndarray, along_z: np.ndarray, lanes: int
) -> None:
    # Loops run from zero over shifted views, which is the form that LLVM turns into vector instructions.
    next_along_x = along_x[lanes:]
    next_along_z = along_z[1:]
    for i in range(len(next_along_x)):
        out[i] = (next_along_y[i] - along_y[i]) + (next_along_x[i] - along_x[i]) + (next_along_z[i] - along_z[i])
    for i in range(len(next_along_x), len(out)):  # the last column
        following = np.float32(0)
        if i < len(next_along_z):
            following = next_along_z[i]
        out[i] = (next_along_y[i] - along_y[i]) - along_x[i] + (following - along_z[i])


@helper
def _smoothed(divergence: np.ndarray, rough: np.ndarray, weight: np.float32, low: np.ndarray, high: np.ndarray) -> None:
    for i in range(len(rough)):
        divergence[i] = min(max(rough[i] + weight * divergence[i], low[i]), high[i])


@helper
def _turn_dual(
    along_y: np.ndarray,
    along_x: np.ndarray,
    along_z: np.ndarray,
    image: np.ndarray,
    above: np.ndarray,
    has_lane_before: np.ndarray,
    lanes: int,
    rate: np.float32,
) -> None:
    """Add the image's gradient, and shorten what has grown longer than one."""
    _add_differences(along_x[lanes:], image[lanes:], image, rate)
    later = along_z[1:]
    values = image[1:]
    counts = has_lane_before[1:]
    for i in range(len(later)):
        later[i] += rate * counts[i] * (values[i] - image[i])
    _add_differences(along_y, image, above, rate)

    for i in range(len(image)):
        length = np.sqrt(along_y[i] * along_y[i] + along_x[i] * along_x[i] + along_z[i] * along_z[i])
        shrink = ONE / max(length, ONE)
        along_y[i] *= shrink
        along_x[i] *= shrink
        along_z[i] *= shrink


@helper
def _add_differences(total: np.ndarray, values: np.ndarray, before: np.ndarray, rate: np.float32) -> None:
    for i in range(len(total)):
        total[i] += rate * (values[i] - before[i])


@kernel
def copy_box(
    target: np.ndarray, source: np.ndarray, to: tuple[int, ...], at: tuple[int, ...], shape: tuple[int, ...]
) -> None:
    """A box of `shape`, from its corner `at` in the source. NumPy is several times slower on so few lanes."""
    rows, columns, lanes = shape
    written = target.reshape(-1)
    read = source.reshape(-1)
    for row in range(rows):
        for column in range(columns):
            # Unsigned, which spares Numba's test for an index from the end.
            first_written = np.uintp(((to[0] + row) * target.shape[1] + to[1] + column) * target.shape[2] + to[2])
            first_read = np.uintp(((at[0] + row) * source.shape[1] + at[1] + column) * source.shape[2] + at[2])
            for lane in range(np.uintp(lanes)):
                written[first_written + lane] = read[first_read + lane]


@kernel
def gathered(source: np.ndarray, rows: np.ndarray, columns: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """source[np.ix_(rows, columns, lanes)], several times faster."""
    result = np.empty((len(rows), len(columns), len(lanes)), np.float32)
    for y in range(len(rows)):
        for x in range(len(columns)):
            line = source[rows[y], columns[x]]
            for z in range(len(lanes)):
                result[y, x, z] = line[np.uintp(lanes[z])]
    return result
