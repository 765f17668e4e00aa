"""Two real lines in one complex FFT.

For z = a + i b with real a and b, the spectra are A[k] = (Z[k] + Z̄[−k]) / 2 and B[k] = (Z[k] − Z̄[−k]) / 2i. A complex
transform works in place, where a real one would allocate its output. Both lines belong to one slice, so no rounding
error passes from one slice to another.

`lines` is (pair, position, lane), where a lane is a real and an imaginary part. In `real` there is a zero for each
slice, and in `both` two.
"""

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import Lanes, LaneShape, even_lanes, interleave, load, odd_lanes, store, swap_pairs, zeros

NO_LINE = -1  # the partner of a last, odd line


def in_pairs(numbers: np.ndarray) -> np.ndarray:
    return np.append(numbers, np.full(len(numbers) % 2, NO_LINE)).reshape(-1, 2)


@inline
def conjugate(z: Lanes, real: LaneShape) -> Lanes:
    return z * interleave(zeros(real) + 1, zeros(real) - 1)


@inline
def times_i(z: Lanes, real: LaneShape) -> Lanes:
    return swap_pairs(conjugate(z, real))


@inline
def _places(lines: np.ndarray, pair: int, k: int) -> tuple[int, int]:
    """Of the frequencies k and −k, for a k between −length and length."""
    _, length, width = lines.shape
    ahead = k if k >= 0 else k + length
    behind = length - ahead if ahead else 0
    return (pair * length + ahead) * width, (pair * length + behind) * width


@inline
def doubled_spectra(lines: np.ndarray, pair: int, k: int, real: LaneShape, both: LaneShape) -> tuple[Lanes, Lanes]:
    """2 A[k] and 2 B[k] of a pair that has been transformed."""
    ahead, behind = _places(lines, pair, k)
    z = load(lines, ahead, both)
    mirrored = conjugate(load(lines, behind, both), real)
    return z + mirrored, times_i(mirrored - z, real)


@inline
def add_spectra(lines: np.ndarray, pair: int, k: int, a: Lanes, b: Lanes, real: LaneShape, both: LaneShape) -> None:
    """The transpose of `doubled_spectra`: add a to A[k] and b to B[k], and their conjugates at −k."""
    ahead, behind = _places(lines, pair, k)
    turned = times_i(b, real)
    store(lines, ahead, load(lines, ahead, both) + (a + turned))
    store(lines, behind, load(lines, behind, both) + conjugate(a - turned, real))


@kernel
def pack(
    lines: np.ndarray,
    block: np.ndarray,
    pairs: np.ndarray,
    first_lane: int,
    origin: int,
    down: np.ndarray,
    across: np.ndarray,
    real: LaneShape,
) -> None:
    """Fill `lines` with `pairs` of the rows of `block`, each value times `down` its row and `across` its column.

    The column `origin` goes to position 0, those before it wrap round to the end, and the rest is zero.
    """
    _, length, width = lines.shape
    _, columns, lanes = block.shape
    for pair in range(len(pairs)):
        first, second = pairs[pair]
        first_scale = down[first]
        second_scale = down[second]
        if second == NO_LINE:
            second = first
            second_scale = np.float32(0)
        for column in range(columns):
            a = load(block, (first * columns + column) * lanes + first_lane, real)
            b = load(block, (second * columns + column) * lanes + first_lane, real)
            position = column - origin if column >= origin else column - origin + length
            value = interleave(a * first_scale, b * second_scale) * across[np.uintp(column)]
            store(lines, (pair * length + position) * width, value)
        lines[pair, columns - origin : length - origin] = 0


@kernel
def unpack(
    block: np.ndarray,
    lines: np.ndarray,
    pairs: np.ndarray,
    first_lane: int,
    origin: int,
    down: np.ndarray,
    across: np.ndarray,
    both: LaneShape,
) -> None:
    """The transpose of `pack`."""
    _, length, width = lines.shape
    _, columns, lanes = block.shape
    for pair in range(len(pairs)):
        first, second = pairs[pair]
        for column in range(columns):
            position = column - origin if column >= origin else column - origin + length
            value = load(lines, (pair * length + position) * width, both) * across[np.uintp(column)]
            store(block, (first * columns + column) * lanes + first_lane, even_lanes(value) * down[first])
            if second != NO_LINE:
                store(block, (second * columns + column) * lanes + first_lane, odd_lanes(value) * down[second])
