"""Stepping along one ray from plane to plane, with the four voxels around it as the lanes.

Positions are in fixed point. A shift gives the voxel, and the fraction lives in lanes of int32, which wrap round just
as the voxel moves on. So a step has no rounding to do, and both directions get the same weights.
"""

import numpy as np

from dtomo.kernels.compiling import late_inline
from dtomo.kernels.lanes import (
    Lanes,
    LaneShape,
    convert,
    first_half,
    interleave,
    joined,
    lane_of,
    load,
    multiply_add,
    prefetch,
    second_half,
    store,
    zeros,
)

BITS = 32
ONE = 1 << BITS

INTEGERS = (np.int32(0),) * 2
SINGLE = (np.float32(0),)
PAIR = SINGLE * 2
QUARTET = SINGLE * 4

# Where the ray is in its first plane, and how that changes to the next: along a, and then along b.
Line = tuple[int, int, int, int]
# Where the planes lie in memory: the first, how many, and the strides to the next, along a and along b.
# Last comes how far from this ray's voxels those lie that a later ray will want.
Planes = tuple[int, int, int, int, int, int]


@late_inline
def fixed(value: float) -> int:
    return int(np.floor(value * ONE + 0.5))


@late_inline
def _by_neighbour(near_a: int, far_a: int, near_b: int, far_b: int) -> tuple[Lanes, Lanes]:
    """Neighbour k is (k >> 1) further along a, and (k & 1) along b."""
    near = zeros(INTEGERS) + np.int32(near_a)
    far = zeros(INTEGERS) + np.int32(far_a)
    return joined(near, far), interleave(zeros(INTEGERS) + np.int32(near_b), zeros(INTEGERS) + np.int32(far_b))


@late_inline
def _shares(line: Line) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Each neighbour's share along a and along b, less one half, and how those change from plane to plane."""
    a, slope_a, b, slope_b = line
    far_a = a - ONE // 2
    far_b = b - ONE // 2
    share_a, share_b = _by_neighbour(~far_a, far_a, ~far_b, far_b)
    change_a, change_b = _by_neighbour(-slope_a, slope_a, -slope_b, slope_b)
    return share_a, share_b, change_a, change_b


@late_inline
def _weights(share_a: Lanes, share_b: Lanes) -> Lanes:
    along_a = multiply_add(convert(share_a, np.float32), 1 / ONE, 0.5)
    return along_a * multiply_add(convert(share_b, np.float32), 1 / ONE, 0.5)


@late_inline
def _pair(voxels: np.ndarray, at: int, stride: int) -> Lanes:
    if stride == 1:
        return load(voxels, at, PAIR)
    return joined(load(voxels, at, SINGLE), load(voxels, at + stride, SINGLE))


@late_inline
def _store_pair(voxels: np.ndarray, at: int, stride: int, pair: Lanes) -> None:
    if stride == 1:
        store(voxels, at, pair)
    else:
        store(voxels, at, first_half(pair))
        store(voxels, at + stride, second_half(pair))


@late_inline
def sum_along(
    rays: np.ndarray, ray: int, voxels: np.ndarray, line: Line, planes: Planes, length: np.float32, lanes: LaneShape
) -> None:
    """Store the sum of the `voxels` along a ray. Each neighbour has its own sum, however many systems there are."""
    a, slope_a, b, slope_b = line
    plane, count, onward, along_a, along_b, ahead = planes
    share_a, share_b, change_a, change_b = _shares(line)
    of_one = zeros(QUARTET)
    first = second = third = fourth = zeros(lanes)
    for _ in range(count):
        at = plane + (a >> BITS) * along_a + (b >> BITS) * along_b
        prefetch(voxels, at + ahead)
        weights = _weights(share_a, share_b)
        if len(lanes) == 1:
            of_one = multiply_add(
                weights, joined(_pair(voxels, at, along_b), _pair(voxels, at + along_a, along_b)), of_one
            )
        else:
            first = multiply_add(lane_of(weights, 0), load(voxels, at, lanes), first)
            second = multiply_add(lane_of(weights, 1), load(voxels, at + along_b, lanes), second)
            third = multiply_add(lane_of(weights, 2), load(voxels, at + along_a, lanes), third)
            fourth = multiply_add(lane_of(weights, 3), load(voxels, at + along_a + along_b, lanes), fourth)
        plane += onward
        a += slope_a
        b += slope_b
        share_a = share_a + change_a
        share_b = share_b + change_b
    near = (first + lane_of(of_one, 0)) + (second + lane_of(of_one, 1))
    far = (third + lane_of(of_one, 2)) + (fourth + lane_of(of_one, 3))
    store(rays, ray, (near + far) * length)


@late_inline
def spread_along(
    voxels: np.ndarray, rays: np.ndarray, ray: int, line: Line, planes: Planes, length: np.float32, lanes: LaneShape
) -> None:
    """The transpose of `sum_along`."""
    a, slope_a, b, slope_b = line
    plane, count, onward, along_a, along_b, ahead = planes
    share_a, share_b, change_a, change_b = _shares(line)
    value = load(rays, ray, lanes) * length
    for _ in range(count):
        at = plane + (a >> BITS) * along_a + (b >> BITS) * along_b
        prefetch(voxels, at + ahead)
        weights = _weights(share_a, share_b)
        if len(lanes) == 1:
            before = joined(_pair(voxels, at, along_b), _pair(voxels, at + along_a, along_b))
            after = multiply_add(weights, lane_of(value, 0), before)
            _store_pair(voxels, at, along_b, first_half(after))
            _store_pair(voxels, at + along_a, along_b, second_half(after))
        else:
            for k in range(4):
                voxel = at + (k >> 1) * along_a + (k & 1) * along_b
                store(voxels, voxel, multiply_add(lane_of(weights, k), value, load(voxels, voxel, lanes)))
        plane += onward
        a += slope_a
        b += slope_b
        share_a = share_a + change_a
        share_b = share_b + change_b
