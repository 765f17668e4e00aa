"""The FFT of many lines at once, one in each lane, for use inside a kernel.

A library would first gather the lanes into lines of its own, and the wheels of SciPy's use only the narrowest vectors.
This is Cooley and Tukey's algorithm in place. Each pass splits a span into shorter ones, and as soon as they fit the
first-level cache, each is finished before the next is begun. The result is out of order, and `places_of` says how.
A lane is a real and an imaginary part. In `real` there is a zero for each lane, and in `both` two.
"""

from functools import lru_cache

import numpy as np

from dtomo.kernels.compiling import helper, kernel, late_inline
from dtomo.kernels.lanes import (
    Lanes,
    LaneShape,
    aligned_buffer,
    interleave,
    load,
    multiply_add,
    store,
    swap_pairs,
    zeros,
)

FORWARD = np.float32(-1)  # the sign of the exponent
BACKWARD = np.float32(1)  # which does not divide by the length
HALF = np.float32(0.5)
HALF_AS_WIDE = (np.float32(0),) * 8
WIDE = HALF_AS_WIDE * 2  # a cache line
CACHED_VALUES = 4096  # half of a small first-level cache


def fast_length(least: int) -> int:
    """The shortest that has no prime factor above five."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(least, real=True))


@lru_cache(maxsize=32)
def roots_of_unity(length: int) -> np.ndarray:
    """The cosine and the sine of each."""
    if fast_length(length) != length:
        raise ValueError(f"{length} has a prime factor above five.")
    angles = 2 * np.pi * np.arange(length) / length
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)


def _radix_for(span: int) -> int:
    """The largest come first, since the first passes are those that wait for memory."""
    for radix in (5, 3):
        if span % radix == 0:
            return radix
    twos = span & -span
    return 4 if twos & 0x5555555555555555 else 2  # a power of four, or twice one


_radix = late_inline(_radix_for)


@lru_cache(maxsize=32)
def places_of(length: int) -> np.ndarray:
    """Where `transform` leaves each frequency."""
    frequencies = np.arange(length)
    places = np.zeros(length, np.int64)
    span = length
    while span > 1:
        radix = _radix_for(span)
        span //= radix
        places += frequencies % radix * span
        frequencies //= radix
    return places.astype(np.uint32)


@helper
def transform(line: np.ndarray, roots: np.ndarray, sign: np.float32, real: LaneShape, both: LaneShape) -> None:
    """Transform the beginning of `line`, which has as many positions as there are `roots`."""
    length = len(roots)
    i = interleave(zeros(real) - sign, zeros(real) + sign)  # times swapped parts, it turns by a right angle
    cached = length
    while cached * len(both) > CACHED_VALUES:
        cached //= _radix(cached)
    _split(line, 0, length, length, cached, roots, i, both)
    for start in range(0, length, cached):
        _split(line, start, start + cached, cached, 1, roots, i, both)


@helper
def _split(
    line: np.ndarray, start: int, stop: int, span: int, shortest: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    """Split the transforms of length `span` between `start` and `stop`, until they have the length `shortest`."""
    while span > shortest:
        radix = _radix(span)
        stride = len(roots) // span
        firsts = range(start * len(both), stop * len(both), span * len(both))
        span //= radix
        if radix == 4 and span == 1:
            for first in firsts:
                _last_four(line, first, i, both)
        elif radix == 4:
            for first in firsts:
                _in_fours(line, first, span, stride, roots, i, both)
        elif radix == 2:
            for first in firsts:
                _in_twos(line, first, span, stride, roots, i, both)
        elif radix == 3:
            for first in firsts:
                _in_threes(line, first, span, stride, roots, i, both)
        else:
            for first in firsts:
                _in_fives(line, first, span, stride, roots, i, both)


def transform_lines(lines: np.ndarray, length: int, sign: np.float32) -> None:
    """The first `length` positions of each of the `lines`, which are (line, position, lane), in place and in order."""
    both = (np.float32(0),) * lines.shape[2]
    _transform_lines(lines, roots_of_unity(length), places_of(length), sign, both)


@kernel
def _transform_lines(
    lines: np.ndarray, roots: np.ndarray, places: np.ndarray, sign: np.float32, both: LaneShape
) -> None:
    """Lines of few lanes are put side by side, until they fill the widest vector."""
    count, pitch, width = lines.shape
    wide = aligned_buffer(len(roots) * len(WIDE))
    together = len(WIDE) // width
    for first in range(0, count, together):
        members = min(together, count - first)
        for member in range(members):
            for position in range(len(roots)):
                value = load(lines, ((first + member) * pitch + position) * len(both), both)
                store(wide, position * len(WIDE) + member * len(both), value)
        transform(wide, roots, sign, HALF_AS_WIDE, WIDE)
        for member in range(members):
            for position in range(len(roots)):
                value = load(wide, places[position] * len(WIDE) + member * len(both), both)
                store(lines, ((first + member) * pitch + position) * len(both), value)


@late_inline
def _root(roots: np.ndarray, power: int, i: Lanes) -> tuple[np.float32, Lanes]:
    return roots[np.uintp(power), 0], i * roots[np.uintp(power), 1]


@late_inline
def _turned(z: Lanes, root: tuple[np.float32, Lanes]) -> Lanes:
    return multiply_add(root[0], z, root[1] * swap_pairs(z))


# One pass each. It splits the span that begins at `first` into 2, 3, 4 or 5 of the length `count`.
# Its roots lie `stride` apart.


@late_inline
def _in_twos(
    line: np.ndarray, first: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    far = count * len(both)
    for p in range(count):
        w = _root(roots, p * stride, i)
        at = first + p * len(both)
        a = load(line, at, both)
        b = load(line, at + far, both)
        store(line, at, a + b)
        store(line, at + far, _turned(a - b, w))


@late_inline
def _in_threes(
    line: np.ndarray, first: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    far = count * len(both)
    _, sine = _root(roots, len(roots) // 3, i)
    for p in range(count):
        w1 = _root(roots, p * stride, i)
        w2 = _root(roots, 2 * p * stride, i)
        at = first + p * len(both)
        a = load(line, at, both)
        b = load(line, at + far, both)
        c = load(line, at + 2 * far, both)
        even = a - (b + c) * HALF
        odd = sine * swap_pairs(b - c)
        store(line, at, a + (b + c))
        store(line, at + far, _turned(even + odd, w1))
        store(line, at + 2 * far, _turned(even - odd, w2))


@late_inline
def _in_fours(
    line: np.ndarray, first: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    far = count * len(both)
    for p in range(count):
        w1 = _root(roots, p * stride, i)
        w2 = _root(roots, 2 * p * stride, i)
        w3 = _root(roots, 3 * p * stride, i)
        at = first + p * len(both)
        a, b, c, d = _of_four(line, at, far, i, both)
        store(line, at, a)
        store(line, at + far, _turned(b, w1))
        store(line, at + 2 * far, _turned(c, w2))
        store(line, at + 3 * far, _turned(d, w3))


@late_inline
def _last_four(line: np.ndarray, at: int, i: Lanes, both: LaneShape) -> None:
    """Here all roots are one."""
    far = len(both)
    a, b, c, d = _of_four(line, at, far, i, both)
    store(line, at, a)
    store(line, at + far, b)
    store(line, at + 2 * far, c)
    store(line, at + 3 * far, d)


@late_inline
def _of_four(line: np.ndarray, at: int, far: int, i: Lanes, both: LaneShape) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The transform of four values that lie `far` apart."""
    a = load(line, at, both)
    b = load(line, at + far, both)
    c = load(line, at + 2 * far, both)
    d = load(line, at + 3 * far, both)
    odd = i * swap_pairs(b - d)
    return (a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd


@late_inline
def _in_fives(
    line: np.ndarray, first: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    far = count * len(both)
    cosine1, sine1 = _root(roots, len(roots) // 5, i)
    cosine2, sine2 = _root(roots, 2 * len(roots) // 5, i)
    for p in range(count):
        w1 = _root(roots, p * stride, i)
        w2 = _root(roots, 2 * p * stride, i)
        w3 = _root(roots, 3 * p * stride, i)
        w4 = _root(roots, 4 * p * stride, i)
        at = first + p * len(both)
        a = load(line, at, both)
        b = load(line, at + far, both)
        c = load(line, at + 2 * far, both)
        d = load(line, at + 3 * far, both)
        e = load(line, at + 4 * far, both)
        even1 = a + (b + e) * cosine1 + (c + d) * cosine2
        even2 = a + (b + e) * cosine2 + (c + d) * cosine1
        odd1 = sine1 * swap_pairs(b - e) + sine2 * swap_pairs(c - d)
        odd2 = sine2 * swap_pairs(b - e) - sine1 * swap_pairs(c - d)
        store(line, at, a + (b + e) + (c + d))
        store(line, at + far, _turned(even1 + odd1, w1))
        store(line, at + 2 * far, _turned(even2 + odd2, w2))
        store(line, at + 3 * far, _turned(even2 - odd2, w3))
        store(line, at + 4 * far, _turned(even1 - odd1, w4))
