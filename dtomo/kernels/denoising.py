"""Steps towards min ½ ‖x − rough‖² + weight · TV(x) within bounds, on a tile that stays in the processor's cache.

They are projected gradient steps on the dual (Chambolle, 2005), which is a vector at each voxel, of length one or
less, that points across the edges. Differences are backward ones, and zero at the tile's first voxel on each axis.
"""

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import LaneShape, if_above, load, multiply_add, reciprocal, square_root, store

# The fields of a tile. Each has the axes of a block, (y, x, z). In this order a difference that runs off the end of one
# part of the dual meets the zeros with which the next begins.
ROUGH, IMAGE, DUAL_Z, DUAL_X, DUAL_Y, LOW, HIGH = range(7)
FIELDS = 7
ONE = np.float32(1)
WIDE = (np.float32(0),) * 8
SINGLE = (np.float32(0),)  # for the end of a row


@kernel
def denoise(tile: np.ndarray, rates: np.ndarray, weight: np.float32, is_bound_even: bool) -> None:
    """A step for each of the `rates`. The image is made before each step, and after the last.

    With `is_bound_even` the first row's bounds serve all.
    """
    _, rows, columns, lanes = tile.shape
    length = columns * lanes
    in_vectors = length - length % len(WIDE)
    has_before = np.ones((2, length), np.float32)  # a neighbour along z, and along x
    has_before[0, ::lanes] = 0
    has_before[1, :lanes] = 0
    tile[DUAL_Y, 0] = 0
    tile[DUAL_X, :, 0] = 0
    tile[DUAL_Z, :, :, 0] = 0

    # Each step follows one row behind the step before it, so that all of them share one pass over the tile.
    for front in range(rows + len(rates)):
        for step in range(len(rates) + 1):
            row = front - step
            if not 0 <= row < rows:
                continue
            bounds_row = row * (not is_bound_even)
            _make_image(tile, row, bounds_row, weight, 0, in_vectors, WIDE)
            _make_image(tile, row, bounds_row, weight, in_vectors, length, SINGLE)
            if step < len(rates):
                rate = rates[step] / weight
                _turn_dual(tile, row, has_before, rate, 0, in_vectors, WIDE)
                _turn_dual(tile, row, has_before, rate, in_vectors, length, SINGLE)


@inline
def _place(tile: np.ndarray, field: int, row: int) -> int:
    _, rows, columns, lanes = tile.shape
    return int((field * rows + row) * columns * lanes)


@inline
def _make_image(
    tile: np.ndarray, row: int, bounds_row: int, weight: np.float32, first: int, stop: int, shape: LaneShape
) -> None:
    """rough + weight · the dual's divergence, within the bounds."""
    _, rows, _, lanes = tile.shape
    along_z = _place(tile, DUAL_Z, row)
    along_x = _place(tile, DUAL_X, row)
    along_y = _place(tile, DUAL_Y, row)
    next_along_y = _place(tile, DUAL_Y, (row + 1) % rows)
    for i in range(first, stop, len(shape)):
        divergence = load(tile, next_along_y + i, shape) - load(tile, along_y + i, shape)
        divergence = divergence + (load(tile, along_x + i + lanes, shape) - load(tile, along_x + i, shape))
        divergence = divergence + (load(tile, along_z + i + 1, shape) - load(tile, along_z + i, shape))
        value = multiply_add(weight, divergence, load(tile, _place(tile, ROUGH, row) + i, shape))
        low = load(tile, _place(tile, LOW, bounds_row) + i, shape)
        high = load(tile, _place(tile, HIGH, bounds_row) + i, shape)
        value = if_above(low, value, low, value)
        store(tile, _place(tile, IMAGE, row) + i, if_above(value, high, high, value))


@inline
def _turn_dual(
    tile: np.ndarray, row: int, has_before: np.ndarray, rate: np.float32, first: int, stop: int, shape: LaneShape
) -> None:
    """Add the image's gradient, and shorten what has grown longer than one."""
    lanes = tile.shape[3]
    image = _place(tile, IMAGE, row)
    above = _place(tile, IMAGE, max(row - 1, 0))
    along_z = _place(tile, DUAL_Z, row)
    along_x = _place(tile, DUAL_X, row)
    along_y = _place(tile, DUAL_Y, row)
    for i in range(first, stop, len(shape)):
        value = load(tile, image + i, shape)
        z = (value - load(tile, image + i - 1, shape)) * load(has_before, i, shape)
        x = (value - load(tile, image + i - lanes, shape)) * load(has_before, has_before.shape[1] + i, shape)
        y = value - load(tile, above + i, shape)
        z = multiply_add(rate, z, load(tile, along_z + i, shape))
        x = multiply_add(rate, x, load(tile, along_x + i, shape))
        y = multiply_add(rate, y, load(tile, along_y + i, shape))
        length = square_root(multiply_add(z, z, multiply_add(x, x, y * y)))
        shrink = reciprocal(if_above(length, ONE, length, ONE))
        store(tile, along_z + i, z * shrink)
        store(tile, along_x + i, x * shrink)
        store(tile, along_y + i, y * shrink)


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


@kernel
def reflect(tile: np.ndarray) -> None:
    """ADMM's step between a denoising and a fit: rough − image is its multiplier, and the image less that is fitted."""
    rough = tile[ROUGH].reshape(-1)
    image = tile[IMAGE].reshape(-1)
    for i in range(len(image)):
        rough[i] -= image[i]
        image[i] -= rough[i]


@kernel
def add_two(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += first[i] + second[i]
