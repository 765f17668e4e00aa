"""Read a line of values at evenly spaced positions, a vector of them at a time, without a gather.

Output k gets the sum over i of line[i] · hat((position + k · step − i) / reach). A reach of 1 is linear interpolation,
and a reach of `step` is the transpose of interpolating the other way. With a step near one, neighbouring outputs read
neighbouring inputs. Where the processor can, each lane picks its inputs out of two vectors. Elsewhere a few shifted
loads cover what any lane needs. The line must have `margin_for` zeros on either side.
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline
from dtomo.kernels.entries import entries
from dtomo.kernels.lanes import CAN_PICK, convert, floor, if_above, load, magnitude, multiply_add, pick, ramp, store

LANES = (np.float32(0),) * (16 if CAN_PICK else 8)
WIDTH = len(LANES)
LARGEST_PICKED_STEP = 1.9  # beyond it, the last lane's inputs lie in a third vector
FRACTION_BITS = 36  # positions advance in fixed point, which splits them into index and fraction without rounding
ONE = 1 << FRACTION_BITS


@inline
def margin_for(largest_step: float) -> int:
    return (int(2 * largest_step) + 4) * WIDTH


@inline
def add_resampled(target: Any, source: Any, transposed: bool, power: int) -> None:
    """`source` is (line, origin, position, step), where positions count from line[origin].

    `target` is (array, start, stop, sideways, near, far): `near` times the outputs are added to array[start:stop], and
    unless `sideways` is 0, `far` times them that much further on. The hat's values are raised to `power`.
    """
    step = source[3]
    reach = step if transposed else 1.0
    # The usual numbers of taps get loops of their own, which the compiler unrolls.
    if CAN_PICK:
        if power == 1 and step < LARGEST_PICKED_STEP and reach <= 1:
            return add_picked(target, source, transposed, 2)
        if power == 1 and step < LARGEST_PICKED_STEP and reach <= 1.5:
            return add_picked(target, source, transposed, 3)
    taps = int(np.ceil(abs(step - 1) * (WIDTH - 1) + 2 * reach))
    if power == 1 and taps <= 3:
        return _add_shifted(target, source, transposed, 3, 1)
    if power == 1 and taps == 4:
        return _add_shifted(target, source, transposed, 4, 1)
    return _add_shifted(target, source, transposed, taps, power)


@inline
def _add_shifted(target: Any, source: Any, transposed: bool, taps: int, power: int) -> None:
    line, origin, position, step = source
    reach, inverse = (step, 1 / step) if transposed else (1.0, 1.0)
    lead = reach - min((step - 1) * (WIDTH - 1), 0.0)  # how far before lane 0's position the first load begins
    spread, sharp = ramp(LANES) * ((step - 1) * inverse) + (lead - 1) * inverse, np.float32(inverse)
    fixed, stride = int((position - lead) * ONE), int(WIDTH * step * ONE)
    for output in range(target[1], target[2], WIDTH):
        at, distance = origin + (fixed >> FRACTION_BITS) + 1, spread + _fraction(fixed) * sharp
        total = load(line, at, LANES)
        if not transposed and taps == 3 and power == 1:  # from the middle tap to either side
            middle, side = load(line, at + 1, LANES), if_above(distance, 1, load(line, at + 2, LANES), total)
            total = multiply_add(magnitude(distance - 1), side - middle, middle)
        else:
            total = _hat(distance, power) * total
            for tap in range(1, taps):
                weight = _hat(distance - np.float32(tap) * sharp, power)
                total = multiply_add(weight, load(line, at + tap, LANES), total)
        _add(target, output, total)
        fixed += stride


@inline
def add_picked(target: Any, source: Any, transposed: bool, taps: int) -> None:
    line, origin, position, step = source
    reach = step if transposed else 1.0
    spread, sharp = ramp(LANES) * step, np.float32(1 / reach)
    fixed, stride = int((position - reach) * ONE), int(WIDTH * step * ONE)
    for output in range(target[1], target[2], WIDTH):
        at, place = origin + (fixed >> FRACTION_BITS) + 1, spread + _fraction(fixed)
        low, high, below = load(line, at, LANES), load(line, at + WIDTH, LANES), floor(place)
        index, fraction = convert(below, np.int32), place - below
        total = pick(low, high, index)
        if transposed:
            distance = multiply_add(fraction, sharp, 1 - sharp)
            total = _hat(distance, 1) * total
            for tap in range(1, taps):
                total = multiply_add(_hat(distance - np.float32(tap) * sharp, 1), pick(low, high, index + tap), total)
        else:
            total = multiply_add(fraction, pick(low, high, index + 1) - total, total)
        _add(target, output, total)
        fixed += stride


@inline
def _fraction(fixed: int) -> Any:
    return np.float32(fixed & (ONE - 1)) * np.float32(1 / ONE)


@inline
def _hat(distance: Any, power: int) -> Any:
    share = 1 - magnitude(distance)
    return if_above(share, 0, share, 0) if power == 1 else entries(share, 1, power)


@inline
def _add(target: Any, at: int, values: Any) -> None:
    array, _, _, sideways, near, far = target
    store(array, at, multiply_add(near, values, load(array, at, LANES)))
    if sideways:
        store(array, at + sideways, multiply_add(far, values, load(array, at + sideways, LANES)))
