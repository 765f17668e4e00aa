"""A SIMD vector for Numba, of any width. LLVM splits it into the registers that the processor has.

A kernel takes a tuple, made by `lanes_for`, whose length and element type choose the vector at compile time.
Offsets count elements from the start of an array's memory, and nothing checks them.
The operations work only inside a kernel. `intrinsics.py` holds their instructions.
"""

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from dtomo.kernels import intrinsics
from dtomo.kernels.compiling import helper, inline

WIDTHS = (1, 4, 16, 32, 64)
WIDEST_BYTES = 256
CACHE_LINE = 64  # bytes
FLOAT32_BYTES = 4

Index = int | np.integer
Number = float | np.floating | np.int32
LaneShape = tuple[Number, ...]  # a zero for each lane: only their count and type matter


class Lanes(Protocol):
    """A vector of numbers inside a kernel. A plain number beside it is spread over its lanes."""

    def __add__(self, other: "Operand", /) -> "Lanes": ...
    def __radd__(self, other: Number, /) -> "Lanes": ...
    def __sub__(self, other: "Operand", /) -> "Lanes": ...
    def __rsub__(self, other: Number, /) -> "Lanes": ...
    def __mul__(self, other: "Operand", /) -> "Lanes": ...
    def __rmul__(self, other: Number, /) -> "Lanes": ...


Operand = Lanes | Number

# zeros(lanes) is 0, 0, 0, … and ramp(lanes) is 0, 1, 2, …
zeros: Callable[[LaneShape], Lanes] = intrinsic(intrinsics.zeros)
ramp: Callable[[LaneShape], Lanes] = intrinsic(intrinsics.ramp)

# load(array, offset, lanes) reads len(lanes) elements of the array's own type. store(array, offset, value) writes.
load: Callable[[np.ndarray, Index, LaneShape], Lanes] = intrinsic(intrinsics.load)
store: Callable[[np.ndarray, Index, Lanes], None] = intrinsic(intrinsics.store)

# prefetch(array, offset) asks for a cache line ahead of its use. An offset outside the array is harmless.
prefetch: Callable[[np.ndarray, Index], None] = intrinsic(intrinsics.prefetch)

# Each lane rounded down, and each lane's absolute value.
floor: Callable[[Lanes], Lanes] = intrinsic(intrinsics.floor)
magnitude: Callable[[Lanes], Lanes] = intrinsic(intrinsics.magnitude)

square_root: Callable[[Lanes], Lanes] = intrinsic(intrinsics.square_root)
reciprocal: Callable[[Lanes], Lanes] = intrinsic(intrinsics.reciprocal)

# multiply_add(weight, value, total) is total + weight · value, rounded once where the processor can.
multiply_add: Callable[[Operand, Operand, Operand], Lanes] = intrinsic(intrinsics.multiply_add)

# if_above(value, limit, then, otherwise) is `then` in the lanes where value > limit, and `otherwise` in the rest.
if_above: Callable[[Operand, Operand, Operand, Operand], Lanes] = intrinsic(intrinsics.if_above)

# convert(value, dtype) is the lanes as another type. To int32 they are rounded towards zero.
convert: Callable[[Lanes, type[np.int32 | np.float32 | np.float64]], Lanes] = intrinsic(intrinsics.convert)

# For complex numbers, which lie as (real, imaginary) pairs. interleave(a, b) is a₀, b₀, a₁, b₁, …, from which
# even_lanes gives a and odd_lanes gives b. swap_pairs makes it b₀, a₀, b₁, a₁, …
interleave: Callable[[Lanes, Lanes], Lanes] = intrinsic(intrinsics.interleave)
even_lanes: Callable[[Lanes], Lanes] = intrinsic(intrinsics.even_lanes)
odd_lanes: Callable[[Lanes], Lanes] = intrinsic(intrinsics.odd_lanes)
swap_pairs: Callable[[Lanes], Lanes] = intrinsic(intrinsics.swap_pairs)

# joined(a, b) is a₀, a₁, …, b₀, b₁, …, of which first_half is a and second_half is b. lane_of(a, k) is the number aₖ.
joined: Callable[[Lanes, Lanes], Lanes] = intrinsic(intrinsics.joined)
first_half: Callable[[Lanes], Lanes] = intrinsic(intrinsics.first_half)
second_half: Callable[[Lanes], Lanes] = intrinsic(intrinsics.second_half)
lane_of: Callable[[Lanes, int], np.float32] = intrinsic(intrinsics.lane_of)

# In pick(low, high, index), lane k gets element index[k] of `low` followed by `high`.
# Where `intrinsics.CAN_PICK`, sixteen take one instruction.
pick: Callable[[Lanes, Lanes, Lanes], Lanes] = intrinsic(intrinsics.pick)


@cache
def lanes_for(count: int, dtype: DTypeLike = np.float32) -> LaneShape:
    """The narrowest vector that holds `count` values, or else the widest."""
    element: np.dtype = np.dtype(dtype)
    needed = min(count, WIDEST_BYTES // element.itemsize)
    width = next(width for width in WIDTHS if width >= needed)
    return (element.type(0),) * width


@inline
def prefetch_lanes(array: np.ndarray, offset: int, width: int) -> None:
    """Ask for every cache line of a vector."""
    for lane in range(0, width, CACHE_LINE // array.itemsize):
        prefetch(array, offset + lane)


def aligned_zeros(size: int) -> np.ndarray:
    """float32 zeros that start on a cache line, so that no vector load straddles two."""
    padded = np.zeros(size + CACHE_LINE // FLOAT32_BYTES, np.float32)
    start = (CACHE_LINE - np.intp(padded.ctypes.data) % CACHE_LINE) // FLOAT32_BYTES
    return padded[start : start + size]


aligned_buffer = helper(aligned_zeros)  # the same, inside a kernel
