"""Interpolating an image's spectrum along spokes through its origin, and the transpose, with slices as SIMD lanes.

The image is real, so the `spectrum` holds only the half with u ≥ 0, as (u, v, lane). It has a margin that spares the
interpolation any wrapping: `BEFORE` more lines below u = 0 and the rest of `TAPS` above u = ½, and after the last v the
first ones again. The window is the "exponential of a semicircle" (Barnett, Magland and af Klinteberg, 2019).
"""

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import Lanes, LaneShape, load, multiply_add, prefetch, store, zeros
from dtomo.kernels.real_pairs import NO_LINE, add_spectra, conjugate, doubled_spectra, times_i

OVERSAMPLING = 1.25  # of the spectrum, at least
TAPS = 6  # along each axis. Together these leave an error of a few parts in ten thousand, at the image's edges.
BEFORE = TAPS // 2 - 1  # taps below the cell that a sample falls in
SHARPNESS = 0.97 * np.pi * TAPS * (1 - 0.5 / OVERSAMPLING)
DEGREE = 6  # of the polynomial that stands for the window within each tap
TAP_LANES = (np.float32(0),) * 8  # the taps of one axis, filled up to a whole vector
RING = 32  # samples of one spoke before the next spoke's, which meet the same cells while those are in the cache
FRACTION_BITS = 32
CELLS_A_PAGE = 64
STAGGER = 10  # cells


def window(distance: np.ndarray) -> np.ndarray:
    """At a distance in cells."""
    return np.exp(SHARPNESS * (np.sqrt(np.maximum(1 - (2 * distance / TAPS) ** 2, 0)) - 1))


def correction(length: int, side: int) -> np.ndarray:
    """For each pixel of an axis, the factor that undoes the window's effect, when the spectrum has `side` cells."""
    nodes, weights = np.polynomial.legendre.leggauss(10 * TAPS)
    distances = nodes * TAPS / 2
    pixels = np.arange(length) - length // 2
    transform = np.cos(2 * np.pi * np.outer(pixels, distances) / side) @ (window(distances) * weights * TAPS / 2)
    return (1 / transform).astype(np.float32)


def pitch_for(side_v: int) -> int:
    """Cells in a line of the spectrum, with its margin.

    A processor takes a load for dependent on a store if their addresses agree within a page. The lines are staggered
    so that none of a sample's cells do.
    """
    least = side_v + TAPS - 1
    return least + (STAGGER - least) % CELLS_A_PAGE


def _polynomials() -> np.ndarray:
    """(power, tap), highest power first: each tap's weight, in the sample's distance from the middle of its cell."""
    offsets = np.polynomial.chebyshev.chebpts1(4 * DEGREE) / 2
    coefficients = np.zeros((DEGREE + 1, len(TAP_LANES)), np.float32)
    for tap in range(TAPS):
        coefficients[:, tap] = np.polyfit(offsets, window(tap - BEFORE - 0.5 - offsets), DEGREE)
    return coefficients


POLYNOMIALS = _polynomials()


def fixed_point(cycles: np.ndarray) -> np.ndarray:
    """Frequencies in cycles a pixel as integers in which one cycle is 2⁶⁴, so that they wrap as a spectrum does."""
    reduced = cycles - np.round(cycles)
    return (reduced * 2.0**62).astype(np.int64) * 4


@inline
def _tap_weights(position: int) -> Lanes:
    """For a position in cells, in fixed point."""
    offset = np.float32(position & ((1 << FRACTION_BITS) - 1)) * np.float32(2.0**-FRACTION_BITS) - np.float32(0.5)
    weights = load(POLYNOMIALS, 0, TAP_LANES)
    for power in range(1, DEGREE + 1):
        weights = multiply_add(weights, offset, load(POLYNOMIALS, power * len(TAP_LANES), TAP_LANES))
    return weights


@inline
def _locate(spectrum: np.ndarray, side_v: int, steps: np.ndarray, view: int, k: int) -> tuple[int, int, int, bool]:
    """A sample's first cell, its positions along u and v in fixed point, and whether it lies in the other half."""
    lines, pitch, width = spectrum.shape
    u = (k * steps[view, 0]) >> FRACTION_BITS
    v = (k * steps[view, 1]) >> FRACTION_BITS
    is_mirrored = u < 0
    if is_mirrored:
        u = -u
        v = -v
    along_u = u * 2 * (lines - TAPS)
    along_v = (v & ((1 << FRACTION_BITS) - 1)) * side_v
    first_v = (along_v >> FRACTION_BITS) - BEFORE
    if first_v < 0:
        first_v += side_v
    return ((along_u >> FRACTION_BITS) * pitch + first_v) * width, along_u, along_v, is_mirrored


@inline
def _prepare(
    cells: np.ndarray,
    weights: np.ndarray,
    mirrored: np.ndarray,
    spectrum: np.ndarray,
    side_v: int,
    steps: np.ndarray,
    view: int,
    ring: int,
    count: int,
    first_sample: int,
) -> None:
    """Where a spoke's samples in one ring lie, and their weights. Their cells are asked for meanwhile."""
    _, pitch, width = spectrum.shape
    for number in range(count):
        cell, along_u, along_v, is_mirrored = _locate(spectrum, side_v, steps, view, ring + number)
        sample = np.uintp(first_sample + number)
        cells[sample] = cell
        mirrored[sample] = is_mirrored
        store(weights, (first_sample + number) * 2 * len(TAP_LANES), _tap_weights(along_u))
        store(weights, ((first_sample + number) * 2 + 1) * len(TAP_LANES), _tap_weights(along_v))
        for corner in (0, (TAPS - 1) * pitch):
            prefetch(spectrum, cell + corner * width)
            prefetch(spectrum, cell + (corner + TAPS - 1) * width)


@inline
def _gathered(spectrum: np.ndarray, cell: int, weights: np.ndarray, sample: int, both: LaneShape) -> Lanes:
    width = len(both)
    line_stride = spectrum.shape[1] * width
    own = np.uintp(sample)
    total = zeros(both)
    for u in range(TAPS):
        first = cell + u * line_stride
        line = load(spectrum, first, both) * weights[own, 1, 0]
        for v in range(1, TAPS):
            line = multiply_add(weights[own, 1, v], load(spectrum, first + v * width, both), line)
        total = multiply_add(weights[own, 0, u], line, total)
    return total


@inline
def _scatter(spectrum: np.ndarray, cell: int, weights: np.ndarray, sample: int, value: Lanes, both: LaneShape) -> None:
    width = len(both)
    line_stride = spectrum.shape[1] * width
    own = np.uintp(sample)
    # Read before any store, which for all that the compiler knows might change them.
    along_v = (
        weights[own, 1, 0],
        weights[own, 1, 1],
        weights[own, 1, 2],
        weights[own, 1, 3],
        weights[own, 1, 4],
        weights[own, 1, 5],
    )
    for u in range(TAPS):
        first = cell + u * line_stride
        line = value * weights[own, 0, u]
        for v in range(TAPS):
            store(spectrum, first + v * width, multiply_add(along_v[v], line, load(spectrum, first + v * width, both)))


@inline
def _times(z: Lanes, factor: complex | np.complex64, real: LaneShape) -> Lanes:
    return multiply_add(factor.imag, times_i(z, real), z * factor.real)


@kernel
def sample_spokes(
    lines: np.ndarray,
    spectrum: np.ndarray,
    side_v: int,
    pairs: np.ndarray,
    steps: np.ndarray,
    response: np.ndarray,
    real: LaneShape,
    both: LaneShape,
) -> None:
    """Add the spectra of `pairs` of views to `lines`.

    Sample k of a view lies at k times its `steps` along u and v, and is multiplied by response[view, k].
    """
    samples = response.shape[1]
    cells = np.empty(2 * RING, np.int64)
    mirrored = np.empty(2 * RING, np.bool_)
    weights = np.empty((2 * RING, 2, len(TAP_LANES)), np.float32)
    values = np.empty((2 * RING, len(both)), np.float32)
    for ring in range(0, samples, RING):
        count = min(RING, samples - ring)
        for pair in range(len(pairs)):
            for member in range(2):
                _prepare(
                    cells, weights, mirrored, spectrum, side_v, steps, pairs[pair, member], ring, count, member * RING
                )
            for member in range(2):
                view = pairs[pair, member]
                for number in range(count):
                    sample = member * RING + number
                    value = _gathered(spectrum, cells[sample], weights, sample, both)
                    if mirrored[sample]:
                        value = conjugate(value, real)
                    factor = response[view, ring + number] if view != NO_LINE else np.complex64(0)
                    store(values, sample * len(both), _times(value, factor, real))
            for number in range(count):
                a = load(values, number * len(both), both)
                b = load(values, (RING + number) * len(both), both)
                add_spectra(lines, pair, ring + number, a, b, real, both)


@kernel
def spread_spokes(
    spectrum: np.ndarray,
    lines: np.ndarray,
    side_v: int,
    pairs: np.ndarray,
    steps: np.ndarray,
    response: np.ndarray,
    real: LaneShape,
    both: LaneShape,
) -> None:
    """The transpose of `sample_spokes`."""
    samples = response.shape[1]
    cells = np.empty(2 * RING, np.int64)
    mirrored = np.empty(2 * RING, np.bool_)
    weights = np.empty((2 * RING, 2, len(TAP_LANES)), np.float32)
    values = np.empty((2 * RING, len(both)), np.float32)
    for ring in range(0, samples, RING):
        count = min(RING, samples - ring)
        for pair in range(len(pairs)):
            for member in range(2):
                _prepare(
                    cells, weights, mirrored, spectrum, side_v, steps, pairs[pair, member], ring, count, member * RING
                )
            for number in range(count):
                a, b = doubled_spectra(lines, pair, ring + number, real, both)
                store(values, number * len(both), a)
                store(values, (RING + number) * len(both), b)
            for member in range(2):
                view = pairs[pair, member]
                if view == NO_LINE:
                    continue
                for number in range(count):
                    sample = member * RING + number
                    value = _times(load(values, sample * len(both), both), np.conj(response[view, ring + number]), real)
                    if mirrored[sample]:
                        value = conjugate(value, real)
                    _scatter(spectrum, cells[sample], weights, sample, value, both)


@kernel
def rows_into_spectrum(
    spectrum: np.ndarray, lines: np.ndarray, places: np.ndarray, real: LaneShape, both: LaneShape
) -> None:
    """Put the doubled spectra of pairs of image rows at their `places` along v."""
    count, pitch, width = spectrum.shape
    for line in range(count):
        for pair in range(len(places)):
            a, b = doubled_spectra(lines, pair, line - BEFORE, real, both)
            store(spectrum, (line * pitch + places[pair, 0]) * width, a)
            if places[pair, 1] != NO_LINE:
                store(spectrum, (line * pitch + places[pair, 1]) * width, b)


@kernel
def rows_from_spectrum(
    lines: np.ndarray, spectrum: np.ndarray, places: np.ndarray, real: LaneShape, both: LaneShape
) -> None:
    """The transpose of `rows_into_spectrum`, which adds to `lines`."""
    count, pitch, width = spectrum.shape
    for line in range(count):
        for pair in range(len(places)):
            a = load(spectrum, (line * pitch + places[pair, 0]) * width, both)
            b = zeros(both)
            if places[pair, 1] != NO_LINE:
                b = load(spectrum, (line * pitch + places[pair, 1]) * width, both)
            add_spectra(lines, pair, line - BEFORE, a, b, real, both)
