"""Convolutions of real lines and slices with an even kernel, whose spectrum is therefore real.

So two neighbouring lanes can go through the FFT as one complex lane. Arrays have their lanes last, in the number
that `padded` gives.
"""

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lane_fft import BACKWARD, FORWARD, roots_of_unity, transform
from dtomo.kernels.lanes import LaneShape, aligned_buffer, even_lanes, interleave, load, odd_lanes, store

WIDTH = 8


def padded(lanes: int) -> int:
    _, both = lanes_in_pairs(lanes)
    return lanes + -lanes % len(both)


def lanes_in_pairs(count: int) -> tuple[LaneShape, LaneShape]:
    """`real` and `both`, for an array that has `count` lanes before it is padded."""
    real = (np.float32(0),) * (WIDTH // 2 if count > 2 else 1)
    return real, real * 2


@inline
def _fetch(line: np.ndarray, array: np.ndarray, first: int, stride: int, length: int, both: LaneShape) -> None:
    for position in range(length):
        store(line, position * len(both), load(array, first + position * stride, both))


@inline
def _put_back(
    array: np.ndarray, first: int, stride: int, length: int, line: np.ndarray, at: int, both: LaneShape
) -> None:
    for position in range(length):
        store(array, first + position * stride, load(line, at + position * len(both), both))


@inline
def _convolved(line: np.ndarray, response: np.ndarray, roots: np.ndarray, real: LaneShape, both: LaneShape) -> int:
    at = transform(line, 0, roots, FORWARD, real, both)
    for frequency in range(len(response)):
        place = at + frequency * len(both)
        store(line, place, load(line, place, both) * response[frequency])
    return transform(line, at, roots, BACKWARD, real, both)


@kernel
def _convolve_slices(
    slices: np.ndarray, response: np.ndarray, roots_y: np.ndarray, roots_x: np.ndarray, real: LaneShape, both: LaneShape
) -> None:
    """In place, for `slices` of (y, x, z). `response` is (x, y), and includes the division by their number."""
    ny, nx, nz = slices.shape
    line = aligned_buffer(2 * max(ny, nx) * len(both))
    _transform_along_x(slices, line, roots_x, FORWARD, real, both)
    for x in range(nx):
        for first in range(x * nz, (x + 1) * nz, len(both)):
            _fetch(line, slices, first, nx * nz, ny, both)
            at = _convolved(line, response[x], roots_y, real, both)
            _put_back(slices, first, nx * nz, ny, line, at, both)
    _transform_along_x(slices, line, roots_x, BACKWARD, real, both)


@inline
def _transform_along_x(
    slices: np.ndarray, line: np.ndarray, roots: np.ndarray, sign: np.float32, real: LaneShape, both: LaneShape
) -> None:
    ny, nx, nz = slices.shape
    for y in range(ny):
        for first in range(y * nx * nz, y * nx * nz + nz, len(both)):
            _fetch(line, slices, first, nz, nx, both)
            at = transform(line, 0, roots, sign, real, both)
            _put_back(slices, first, nz, nx, line, at, both)


def convolve(slices: np.ndarray, response: np.ndarray) -> None:
    """Each of the `slices` in place, and around its edges. `response` is the kernel's spectrum, as (y, x)."""
    ny, nx, nz = slices.shape
    scaled = np.ascontiguousarray(response.T / response.size, np.float32)
    _convolve_slices(slices, scaled, roots_of_unity(ny), roots_of_unity(nx), *lanes_in_pairs(nz))


@kernel
def _convolve_rows(
    result: np.ndarray,
    block: np.ndarray,
    taken: np.ndarray,
    weights: np.ndarray,
    lane_weights: np.ndarray,
    response: np.ndarray,
    roots: np.ndarray,
    real: LaneShape,
    both: LaneShape,
) -> None:
    """Here two views make a complex line, so that no rounding error passes from one slice or system to another."""
    views, columns, lanes = result.shape
    line = aligned_buffer(2 * len(response) * len(both))
    for view in range(0, views, 2):
        other = min(view + 1, views - 1)
        for group in range(0, lanes, len(real)):
            lane = min(group, lanes - len(real))  # the last group may go over some lanes again
            for column in range(columns):
                factor = load(lane_weights, column * lanes + lane, real)
                a = load(block, (view * block.shape[1] + taken[column]) * lanes + lane, real) * weights[view, column]
                b = load(block, (other * block.shape[1] + taken[column]) * lanes + lane, real) * weights[other, column]
                store(line, column * len(both), interleave(a * factor, b * factor))
            line[columns * len(both) : len(response) * len(both)] = 0
            at = _convolved(line, response, roots, real, both)
            for column in range(columns):
                value = load(line, at + column * len(both), both)
                store(result, (other * columns + column) * lanes + lane, odd_lanes(value))
                store(result, (view * columns + column) * lanes + lane, even_lanes(value))


def convolve_rows(
    result: np.ndarray,
    block: np.ndarray,
    taken: np.ndarray,
    weights: np.ndarray,
    lane_weights: np.ndarray,
    half_response: np.ndarray,
) -> None:
    """Fill `result`, which is (view, column, lane), with the columns `taken` of `block`, weighed and convolved.

    `weights` is (view, column), and `lane_weights` (column, lane). `half_response` is the kernel's `rfft`, at an even
    length to which the rows are padded with zeros.
    """
    response = np.concatenate([half_response, half_response[-2:0:-1]])
    real = (np.float32(0),) * (WIDTH // 2 if result.shape[2] >= WIDTH // 2 else 1)
    _convolve_rows(
        result,
        block,
        taken,
        np.ascontiguousarray(weights, np.float32),
        np.ascontiguousarray(lane_weights, np.float32),
        (response / len(response)).astype(np.float32),
        roots_of_unity(len(response)),
        real,
        real * 2,
    )
