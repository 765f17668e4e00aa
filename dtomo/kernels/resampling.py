"""Read a line of values at evenly spaced positions, a vector of them at a time, without a gather.

Output k gets the sum over i of line[i] · hat((position + k · step − i) / reach). A reach of 1 is linear interpolation,
and a reach of `step` is the transpose of interpolating the other way. With a step near one, neighbouring outputs read
neighbouring inputs. Where the processor can, each lane picks its inputs out of two vectors. Elsewhere a few shifted
loads cover what any lane needs. The line must have `margin_for` zeros on either side.
"""

import numpy as np

from dtomo.kernels.compiling import helper, inline
from dtomo.kernels.entries import entries
from dtomo.kernels.intrinsics import CAN_PICK
from dtomo.kernels.lanes import Lanes, convert, floor, if_above, load, magnitude, multiply_add, pick, ramp, store, zeros

WIDTH = 16 if CAN_PICK else 8
LANES = (np.float32(0),) * WIDTH
LARGEST_PICKED_STEP = 1.9  # beyond it, the last lane's inputs lie in a third vector
FRACTION_BITS = 36  # positions advance in fixed point, which splits them into index and fraction without rounding
FIXED_ONE = 1 << FRACTION_BITS
WRAPPING_ONE = 1 << 32
INTEGERS = (np.int32(0),) * WIDTH

# (line, origin, position, step), where positions count from line[origin].
Source = tuple[np.ndarray, int, float, float]

# (count, line_stride, position_change, step_change): there are `count` lines, each differing so from the one before.
Change = tuple[int, int, float, float]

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
    span = lanes_drift + 2 * reach
    if power == 1 and span <= 3 and lanes_drift <= 1:
        return _add_three_taps(target, source, transposed)
    if power == 1 and span <= 4:
        return _add_shifted(target, source, transposed, 4, 1)
    return _add_shifted(target, source, transposed, int(np.ceil(span)), power)


@inline
def _add_three_taps(target: Target, source: Source, transposed: bool) -> None:
    """The usual case, in which each lane needs only a middle input and its two neighbours."""
    _, start, stop, _, _, _ = target
    line, origin, position, step = source
    # The fraction lives in lanes of int32 as well, which wrap round just as the middle input moves on by one more.
    middle_of_lanes = (WIDTH - 1) / 2
    fixed_position = int((position + middle_of_lanes * (step - 1)) * WRAPPING_ONE)
    fixed_stride = int(WIDTH * step * WRAPPING_ONE)
    fractions = zeros(INTEGERS) + np.int32(fixed_position)
    fixed_position += (origin << 32) + WRAPPING_ONE // 2  # so that a shift rounds to the nearest
    spread = (ramp(LANES) - middle_of_lanes) * (step - 1)
    overhang = np.float32(step - 1)
    reach = np.float32(step)
    inverse_reach = np.float32(1) / reach
    array, _, _, sideways, near, far = target
    scaled_target = array, start, stop, sideways, near * inverse_reach, far * inverse_reach

    # The loop ends by the position, so that the compiler cannot count its few rounds and unroll it.
    output = start
    end = fixed_position + ((stop - start + WIDTH - 1) // WIDTH) * fixed_stride
    while fixed_position < end:
        at = fixed_position >> 32
        offset = multiply_add(convert(fractions, np.float32), 1 / WRAPPING_ONE, spread)  # from the middle input
        if transposed:  # three hats, each times the reach
            total = _not_below_zero(reach - magnitude(offset)) * load(line, at, LANES)
            total = multiply_add(_not_below_zero(overhang - offset), load(line, at - 1, LANES), total)
            total = multiply_add(_not_below_zero(overhang + offset), load(line, at + 1, LANES), total)
            _add(scaled_target, output, total)
        else:
            _add(target, output, _interpolated(line, at, offset))
        fixed_position += fixed_stride
        fractions = fractions + np.int32(fixed_stride)
        output += WIDTH


@inline
def can_sum_lines(source: Source, change: Change, outputs: int) -> bool:
    """Whether `add_sum_of_lines` serves: all steps are near one, and no line is read beyond its margin."""
    _, _, _, step = source
    count, _, position_change, step_change = change
    last_step = step + (count - 1) * step_change
    lanes_drift = max(abs(step - 1), abs(last_step - 1)) * (WIDTH - 1)
    steepest = max(abs(position_change), abs(position_change + (outputs + WIDTH) * step_change))
    return not CAN_PICK and lanes_drift <= 1 and count * steepest <= 3 * WIDTH


@helper
def add_sum_of_lines(array: np.ndarray, start: int, stop: int, source: Source, change: Change) -> None:
    """`_add_three_taps` for several lines, whose sum stays in a register. `source` is the first of them."""
    lines, origin, position, step = source
    count, line_stride, position_change, step_change = change
    middle_of_lanes = (WIDTH - 1) / 2
    from_middle = ramp(LANES) - middle_of_lanes
    first_spread = from_middle * (step - 1)
    spread_change = from_middle * step_change

    # In fixed point: where a vector of outputs reads the first line, and how much further on it reads the next.
    in_first_line = int((position + middle_of_lanes * (step - 1)) * WRAPPING_ONE) + (origin << 32)
    to_next_line = int((position_change + middle_of_lanes * step_change) * WRAPPING_ONE) + (line_stride << 32)
    fixed_stride = int(WIDTH * step * WRAPPING_ONE)
    fixed_stride_change = int(WIDTH * step_change * WRAPPING_ONE)

    for output in range(start, stop, WIDTH):
        fractions = zeros(INTEGERS) + np.int32(in_first_line)
        fixed_position = in_first_line + WRAPPING_ONE // 2
        end = fixed_position + count * to_next_line
        spread = first_spread
        total = load(array, output, LANES)
        while fixed_position < end:
            offset = multiply_add(convert(fractions, np.float32), 1 / WRAPPING_ONE, spread)
            total = total + _interpolated(lines, fixed_position >> 32, offset)
            fixed_position += to_next_line
            fractions = fractions + np.int32(to_next_line)
            spread = spread + spread_change
        store(array, output, total)
        in_first_line += fixed_stride
        to_next_line += fixed_stride_change


@inline
def _interpolated(line: np.ndarray, at: int, offset: Lanes) -> Lanes:
    """Lane k is the line at `at` + k + offset[k]. No offset is larger than one."""
    middle = load(line, at, LANES)
    side = if_above(offset, 0, load(line, at + 1, LANES), load(line, at - 1, LANES))
    return multiply_add(magnitude(offset), side - middle, middle)


@inline
def _not_below_zero(values: Lanes) -> Lanes:
    return if_above(values, 0, values, 0)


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
        total = _hat(distance, power) * load(line, at, LANES)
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
        return _not_below_zero(share)
    return entries(share, 1, power)


@inline
def _add(target: Target, at: int, values: Lanes) -> None:
    array, _, _, sideways, near, far = target
    store(array, at, multiply_add(near, values, load(array, at, LANES)))
    if sideways:
        store(array, at + sideways, multiply_add(far, values, load(array, at + sideways, LANES)))
