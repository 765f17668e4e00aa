"""Convolutions of real lines and slices with an even kernel, whose spectrum is therefore real.

So two neighbouring lanes can go through the FFT as one complex lane. Arrays have their lanes last, in the number
that `padded` gives.
"""

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lane_fft import BACKWARD, FORWARD, places_of, roots_of_unity, transform
from dtomo.kernels.lanes import LaneShape, aligned_buffer, even_lanes, interleave, load, odd_lanes, store

WIDTH = 8

Tables = tuple[np.ndarray, np.ndarray]  # of a transform: its roots, and the places of its results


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
    array: np.ndarray, first: int, stride: int, line: np.ndarray, places: np.ndarray, both: LaneShape
) -> None:
    for position in range(len(places)):
        store(array, first + position * stride, load(line, places[position] * len(both), both))


@inline
def _convolve(
    result: np.ndarray, line: np.ndarray, response: np.ndarray, tables: Tables, real: LaneShape, both: LaneShape
) -> None:
    """The `line` is used up, and the `result` is out of order, like that of any transform."""
    roots, places = tables
    transform(line, roots, FORWARD, real, both)
    for frequency in range(len(response)):
        store(result, frequency * len(both), load(line, places[frequency] * len(both), both) * response[frequency])
    transform(result, roots, BACKWARD, real, both)


@kernel
def _convolve_slices(
    slices: np.ndarray, response: np.ndarray, along_y: Tables, along_x: Tables, real: LaneShape, both: LaneShape
) -> None:
    """In place, for `slices` of (y, x, z). `response` is (x, y), and includes the division by their number."""
    ny, nx, nz = slices.shape
    line = aligned_buffer(max(ny, nx) * len(both))
    result = aligned_buffer(ny * len(both))
    _transform_along_x(slices, line, along_x, FORWARD, real, both)
    for x in range(nx):
        for first in range(x * nz, (x + 1) * nz, len(both)):
            _fetch(line, slices, first, nx * nz, ny, both)
            _convolve(result, line, response[x], along_y, real, both)
            _put_back(slices, first, nx * nz, result, along_y[1], both)
    _transform_along_x(slices, line, along_x, BACKWARD, real, both)


@inline
def _transform_along_x(
    slices: np.ndarray, line: np.ndarray, tables: Tables, sign: np.float32, real: LaneShape, both: LaneShape
) -> None:
    ny, nx, nz = slices.shape
    roots, places = tables
    for y in range(ny):
        for first in range(y * nx * nz, y * nx * nz + nz, len(both)):
            _fetch(line, slices, first, nz, nx, both)
            transform(line, roots, sign, real, both)
            _put_back(slices, first, nz, line, places, both)


def _tables_for(length: int) -> Tables:
    return roots_of_unity(length), places_of(length)


def convolve(slices: np.ndarray, response: np.ndarray) -> None:
    """Each of the `slices` in place, and around its edges. `response` is the kernel's spectrum, as (y, x)."""
    ny, nx, nz = slices.shape
    scaled = np.ascontiguousarray(response.T / response.size, np.float32)
    _convolve_slices(slices, scaled, _tables_for(ny), _tables_for(nx), *lanes_in_pairs(nz))


@kernel
def _convolve_rows(
    result: np.ndarray,
    block: np.ndarray,
    taken: np.ndarray,
    weights: np.ndarray,
    lane_weights: np.ndarray,
    response: np.ndarray,
    tables: Tables,
    real: LaneShape,
    both: LaneShape,
) -> None:
    """Here two views make a complex line, so that no rounding error passes from one slice or system to another."""
    views, columns, lanes = result.shape
    _, places = tables
    line = aligned_buffer(len(response) * len(both))
    convolved = aligned_buffer(len(response) * len(both))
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
            _convolve(convolved, line, response, tables, real, both)
            for column in range(columns):
                value = load(convolved, places[column] * len(both), both)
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
        _tables_for(len(response)),
        real,
        real * 2,
    )
