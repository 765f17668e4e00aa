"""The FFT of many lines at once, one in each lane, for use inside a kernel.

A library would first gather the lanes into lines of its own, and the wheels of SciPy's use only the narrowest vectors.
This is Stockham's algorithm, which goes to and fro between two halves of a buffer and needs no reordering.
A lane is a real and an imaginary part. In `real` there is a zero for each lane, and in `both` two.
"""

from functools import lru_cache

import numpy as np

from dtomo.kernels.compiling import helper, inline
from dtomo.kernels.lanes import Lanes, LaneShape, interleave, load, multiply_add, store, swap_pairs, zeros

FORWARD = np.float32(-1)  # the sign of the exponent
BACKWARD = np.float32(1)  # which does not divide by the length
HALF = np.float32(0.5)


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


@helper
def transform(
    buffer: np.ndarray, at: int, roots: np.ndarray, sign: np.float32, real: LaneShape, both: LaneShape
) -> int:
    """Transform the line that begins `at` one half of `buffer`, and return where the result begins."""
    half = len(roots) * len(both)
    i = interleave(zeros(real) - sign, zeros(real) + sign)  # times swapped parts, it turns by a right angle
    remaining = len(roots)
    stride = 1
    while remaining > 1:
        to = half - at
        if remaining % 4 == 0:
            radix = 4
            _in_fours(buffer, at, to, remaining // 4, stride, roots, i, both)
        elif remaining % 2 == 0:
            radix = 2
            _in_twos(buffer, at, to, remaining // 2, stride, roots, i, both)
        elif remaining % 3 == 0:
            radix = 3
            _in_threes(buffer, at, to, remaining // 3, stride, roots, i, both)
        else:
            radix = 5
            _in_fives(buffer, at, to, remaining // 5, stride, roots, i, both)
        at = to
        remaining //= radix
        stride *= radix
    return at


@inline
def _root(roots: np.ndarray, power: int, i: Lanes) -> tuple[np.float32, Lanes]:
    return roots[np.uintp(power), 0], i * roots[np.uintp(power), 1]


@inline
def _turned(z: Lanes, root: tuple[np.float32, Lanes]) -> Lanes:
    return multiply_add(root[0], z, root[1] * swap_pairs(z))


# One pass each. It splits `stride` interleaved transforms into 2, 3, 4 or 5 times as many, of length `count`.


@inline
def _in_twos(
    buffer: np.ndarray, at: int, to: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    step = stride * len(both)
    far = count * step
    for p in range(count):
        w = _root(roots, p * stride, i)
        for q in range(0, step, len(both)):
            source = at + p * step + q
            target = to + 2 * p * step + q
            a = load(buffer, source, both)
            b = load(buffer, source + far, both)
            store(buffer, target, a + b)
            store(buffer, target + step, _turned(a - b, w))


@inline
def _in_threes(
    buffer: np.ndarray, at: int, to: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    step = stride * len(both)
    far = count * step
    _, sine = _root(roots, len(roots) // 3, i)
    for p in range(count):
        w1 = _root(roots, p * stride, i)
        w2 = _root(roots, 2 * p * stride, i)
        for q in range(0, step, len(both)):
            source = at + p * step + q
            target = to + 3 * p * step + q
            a = load(buffer, source, both)
            b = load(buffer, source + far, both)
            c = load(buffer, source + 2 * far, both)
            even = a - (b + c) * HALF
            odd = sine * swap_pairs(b - c)
            store(buffer, target, a + (b + c))
            store(buffer, target + step, _turned(even + odd, w1))
            store(buffer, target + 2 * step, _turned(even - odd, w2))


@inline
def _in_fours(
    buffer: np.ndarray, at: int, to: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    step = stride * len(both)
    far = count * step
    for p in range(count):
        w1 = _root(roots, p * stride, i)
        w2 = _root(roots, 2 * p * stride, i)
        w3 = _root(roots, 3 * p * stride, i)
        for q in range(0, step, len(both)):
            source = at + p * step + q
            target = to + 4 * p * step + q
            a = load(buffer, source, both)
            b = load(buffer, source + far, both)
            c = load(buffer, source + 2 * far, both)
            d = load(buffer, source + 3 * far, both)
            odd = i * swap_pairs(b - d)
            store(buffer, target, (a + c) + (b + d))
            store(buffer, target + step, _turned((a - c) + odd, w1))
            store(buffer, target + 2 * step, _turned((a + c) - (b + d), w2))
            store(buffer, target + 3 * step, _turned((a - c) - odd, w3))


@inline
def _in_fives(
    buffer: np.ndarray, at: int, to: int, count: int, stride: int, roots: np.ndarray, i: Lanes, both: LaneShape
) -> None:
    step = stride * len(both)
    far = count * step
    cosine1, sine1 = _root(roots, len(roots) // 5, i)
    cosine2, sine2 = _root(roots, 2 * len(roots) // 5, i)
    for p in range(count):
        w1 = _root(roots, p * stride, i)
        w2 = _root(roots, 2 * p * stride, i)
        w3 = _root(roots, 3 * p * stride, i)
        w4 = _root(roots, 4 * p * stride, i)
        for q in range(0, step, len(both)):
            source = at + p * step + q
            target = to + 5 * p * step + q
            a = load(buffer, source, both)
            b = load(buffer, source + far, both)
            c = load(buffer, source + 2 * far, both)
            d = load(buffer, source + 3 * far, both)
            e = load(buffer, source + 4 * far, both)
            even1 = a + (b + e) * cosine1 + (c + d) * cosine2
            even2 = a + (b + e) * cosine2 + (c + d) * cosine1
            odd1 = sine1 * swap_pairs(b - e) + sine2 * swap_pairs(c - d)
            odd2 = sine2 * swap_pairs(b - e) - sine1 * swap_pairs(c - d)
            store(buffer, target, a + (b + e) + (c + d))
            store(buffer, target + step, _turned(even1 + odd1, w1))
            store(buffer, target + 2 * step, _turned(even2 + odd2, w2))
            store(buffer, target + 3 * step, _turned(even2 - odd2, w3))
            store(buffer, target + 4 * step, _turned(even1 - odd1, w4))
