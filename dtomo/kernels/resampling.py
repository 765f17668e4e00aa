"""Read a line of values at evenly spaced positions, a vector of them at a time, without a gather.

Output k gets the sum over i of line[i] · hat((position + k · step − i) / reach). A reach of 1 is linear interpolation,
and a reach of `step` is the transpose of interpolating the other way. With a step near one, neighbouring outputs read
neighbouring inputs. Where the processor can, each lane picks its inputs out of two vectors. Elsewhere a few shifted
loads cover what any lane needs. The line must have `margin_for` zeros on either side.
"""

import numpy as np

from dtomo.kernels.compiling import inline
from dtomo.kernels.entries import entries
from dtomo.kernels.intrinsics import CAN_PICK
from dtomo.kernels.lanes import Lanes, convert, floor, if_above, load, magnitude, multiply_add, pick, ramp, store

WIDTH = 16 if CAN_PICK else 8
LANES = (np.float32(0),) * WIDTH
LARGEST_PICKED_STEP = 1.9  # beyond it, the last lane's inputs lie in a third vector
FRACTION_BITS = 36  # positions advance in fixed point, which splits them into index and fraction without rounding
FIXED_ONE = 1 << FRACTION_BITS

# (line, origin, position, step), where positions count from line[origin].
Source = tuple[np.ndarray, int, float, float]

# (array, start, stop, sideways, near, far): `near` times the outputs are added to array[start:stop], and unless
# `sideways` is 0, `far` times them that much further on.
Target = tuple[np.ndarray, int, int, int, np.float32, np.float32]


@inline
def margin_for(largest_step: float) -> int:
    """How far a vector of outputs may read beyond either end of a line, in whole vectors."""
    return (int(2 * largest_step) + 4) * WIDTH


@inline
def add_resampled(target: Target, source: Source, transposed: bool, power: int) -> None:
    """Resample `source` and add it to `target`. The hat's values are raised to `power`."""
    _, _, _, step = source
    reach = step if transposed else 1.0
    # A tap is one input of each output. The usual numbers of taps get loops of their own, which the compiler unrolls.
    if CAN_PICK:
        if power == 1 and step < LARGEST_PICKED_STEP and reach <= 1:
            return add_picked(target, source, transposed, 2)
        if power == 1 and step < LARGEST_PICKED_STEP and reach <= 1.5:
            return add_picked(target, source, transposed, 3)
    lanes_drift = abs(step - 1) * (WIDTH - 1)  # how far the last lane strays from a plain shift of the first
    taps = int(np.ceil(lanes_drift + 2 * reach))
    if power == 1 and taps <= 3:
        return _add_shifted(target, source, transposed, 3, 1)
    if power == 1 and taps == 4:
        return _add_shifted(target, source, transposed, 4, 1)
    return _add_shifted(target, source, transposed, taps, power)


@inline
def _add_shifted(target: Target, source: Source, transposed: bool, taps: int, power: int) -> None:
    """Each tap is a load, one element further on than the one before."""
    _, start, stop, _, _, _ = target
    line, origin, position, step = source
    if transposed:
        reach = step
        inverse_reach = 1 / step
    else:
        reach = 1.0
        inverse_reach = 1.0
    lead = reach - min((step - 1) * (WIDTH - 1), 0.0)  # how far before lane 0's position the first load begins
    spread = ramp(LANES) * ((step - 1) * inverse_reach) + (lead - 1) * inverse_reach
    sharpness = np.float32(inverse_reach)
    fixed_position = int((position - lead) * FIXED_ONE)
    fixed_stride = int(WIDTH * step * FIXED_ONE)

    for output in range(start, stop, WIDTH):
        at = origin + (fixed_position >> FRACTION_BITS) + 1
        distance = spread + _fraction(fixed_position) * sharpness  # of each lane from its first tap, in reaches
        total = load(line, at, LANES)
        if not transposed and taps == 3 and power == 1:  # from the middle tap to either side
            middle = load(line, at + 1, LANES)
            side = if_above(distance, 1, load(line, at + 2, LANES), total)
            total = multiply_add(magnitude(distance - 1), side - middle, middle)
        else:
            total = _hat(distance, power) * total
            for tap in range(1, taps):
                weight = _hat(distance - np.float32(tap) * sharpness, power)
                total = multiply_add(weight, load(line, at + tap, LANES), total)
        _add(target, output, total)
        fixed_position += fixed_stride


@inline
def add_picked(target: Target, source: Source, transposed: bool, taps: int) -> None:
    """Two loads hold the inputs of all lanes, and each tap picks from them."""
    _, start, stop, _, _, _ = target
    line, origin, position, step = source
    reach = step if transposed else 1.0
    spread = ramp(LANES) * step
    sharpness = np.float32(1 / reach)
    fixed_position = int((position - reach) * FIXED_ONE)
    fixed_stride = int(WIDTH * step * FIXED_ONE)

    for output in range(start, stop, WIDTH):
        at = origin + (fixed_position >> FRACTION_BITS) + 1
        positions = spread + _fraction(fixed_position)
        low = load(line, at, LANES)
        high = load(line, at + WIDTH, LANES)
        below = floor(positions)
        index = convert(below, np.int32)
        fraction = positions - below
        total = pick(low, high, index)
        if transposed:
            distance = multiply_add(fraction, sharpness, 1 - sharpness)
            total = _hat(distance, 1) * total
            for tap in range(1, taps):
                weight = _hat(distance - np.float32(tap) * sharpness, 1)
                total = multiply_add(weight, pick(low, high, index + tap), total)
        else:
            total = multiply_add(fraction, pick(low, high, index + 1) - total, total)
        _add(target, output, total)
        fixed_position += fixed_stride


@inline
def _fraction(fixed_position: int) -> np.float32:
    return np.float32(fixed_position & (FIXED_ONE - 1)) * np.float32(1 / FIXED_ONE)


@inline
def _hat(distance: Lanes, power: int) -> Lanes:
    """max(0, 1 − |distance|) ** power."""
    share = 1 - magnitude(distance)
    if power == 1:
        return if_above(share, 0, share, 0)
    return entries(share, 1, power)


@inline
def _add(target: Target, at: int, values: Lanes) -> None:
    array, _, _, sideways, near, far = target
    store(array, at, multiply_add(near, values, load(array, at, LANES)))
    if sideways:
        store(array, at + sideways, multiply_add(far, values, load(array, at + sideways, LANES)))
