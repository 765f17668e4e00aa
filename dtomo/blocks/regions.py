"""Parts of a vector that do not follow its cut. Only the overlaps move between homes."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from dtomo.blocks.nodes import Source, lazy
from dtomo.blocks.space import Region, Space, extent
from dtomo.blocks.vector import Vector


def region_of(vector: Vector, region: Region, home: int) -> Any:
    """The values in `region`, laid out as a block, at `home`."""
    space: Space = vector.space
    places, pieces = [], []
    for index in _blocks_meeting(space, region):
        own, block = space.regions[index], vector.blocks[index]
        if own == region:
            return block
        common = _common(own, region)
        places.append(_inside(space, common, region))
        # A stored block is read whole wherever it is cut, so that may as well be where it is needed.
        cutter = home if type(block) is Source else None
        pieces.append(block if common == own else lazy(_cut, block, _inside(space, common, own), home=cutter))
    return lazy(_assemble, space.block_shape(region), space.dtype, places, *pieces, home=home)


def array_in(vector: Vector, region: Region, home: int) -> Any:
    """The values in `region`, with the axes in their public order."""
    return lazy(vector.space.from_block, region_of(vector, region, home), home=home)


def recut(vector: Vector, space: Space) -> Vector:
    """The same values in another cut and layout."""
    if vector.space == space:
        return vector
    places = enumerate(space.regions)
    if vector.space.lane_axis == space.lane_axis:
        return Vector(space, [region_of(vector, region, home) for home, region in places])
    return Vector(space, [lazy(space.to_block, array_in(vector, region, home), home=home) for home, region in places])


def _blocks_meeting(space: Space, region: Region) -> list[int]:
    spans = [
        [
            i
            for i in range(bisect_right(edges, axis.start) - 1, bisect_left(edges, axis.stop))
            if edges[i] < edges[i + 1]
        ]
        for edges, axis in zip(space.edges, region, strict=True)
    ]
    slowest_first = sorted(range(len(spans)), key=lambda axis: axis != space.lane_axis)
    indices = []
    for position in product(*(spans[axis] for axis in slowest_first)):
        index = 0
        for axis, number in zip(slowest_first, position, strict=True):
            index = index * (len(space.edges[axis]) - 1) + number
        indices.append(index)
    return indices if all(extent(region)) else []


def _inside(space: Space, part: Region, whole: Region) -> Region:
    """Where `part` lies in a block that covers `whole`."""
    return tuple(slice(part[a].start - whole[a].start, part[a].stop - whole[a].start) for a in space.axis_order)


def _cut(block: np.ndarray, where: Region) -> np.ndarray:
    return block[where].copy()  # a view would keep the whole block alive


def _assemble(shape: tuple[int, ...], dtype: str, places: list[Region], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    whole = np.empty(shape, dtype)
    for place, piece in zip(places, pieces, strict=True):
        whole[place] = piece
    return whole


def reshape(vector: Vector, space: Space) -> Vector:
    """The same values in C order, in a space of another shape. Both must be cut along their first axis alone."""
    old: Space = vector.space
    if old == space:
        return vector
    flat = _flattened(old)
    blocks = [lazy(_laid_flat, block, old) for block in vector.blocks]
    parts = recut(Vector(flat, blocks), _flattened(space)).blocks
    places = zip(parts, space.regions, space.homes, strict=True)
    return Vector(space, [lazy(_folded, part, space, region, home=home) for part, region, home in places])


def _flattened(space: Space) -> Space:
    stride = space.size // space.shape[0]
    return Space((space.size,), (tuple(edge * stride for edge in space.edges[0]),), space.dtype, None, space.systems)


def _laid_flat(block: np.ndarray, space: Space) -> np.ndarray:
    return space.from_block(block).reshape(-1, *space.system_axis)


def _folded(part: np.ndarray, space: Space, region: Region) -> np.ndarray:
    return space.to_block(part.reshape(extent(region) + space.system_axis))


def reshaped_space(space: Space, shape: tuple[int, ...], lane_axis: int | None = None) -> Space:
    """A space of `shape` for `reshape`, cut as nearly like the flat `space` as whole planes allow."""
    stride = space.size // shape[0]
    first = tuple(sorted({edge // stride for edge in space.edges[0]}))
    return Space(shape, (first, *((0, length) for length in shape[1:])), space.dtype, lane_axis, space.systems)


def add_overlaps(space: Space, parts: Iterable[tuple[Region, Any]]) -> Vector:
    """The sum of blocks that cover the given regions, added in their order. What none covers is zero."""
    arriving: list[list[tuple[Region, Any]]] = [[] for _ in space.regions]
    for region, block in parts:
        for index in _blocks_meeting(space, region):
            common = _common(space.regions[index], region)
            piece = block if common == region else lazy(_cut, block, _inside(space, common, region))
            arriving[index].append((_inside(space, common, space.regions[index]), piece))
    blocks = list(Vector.full(space, 0).blocks)
    for home, (region, pieces) in enumerate(zip(space.regions, arriving, strict=True)):
        if pieces:
            places, values = zip(*pieces, strict=True)
            blocks[home] = lazy(_added, space.block_shape(region), space.dtype, places, *values, home=home)
    return Vector(space, blocks)


def _added(shape: tuple[int, ...], dtype: str, places: list[Region], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1 and pieces[0].shape == shape:
        return pieces[0]
    total = np.zeros(shape, dtype)
    for place, piece in zip(places, pieces, strict=True):
        total[place] += piece
    return total


def _common(first: Region, second: Region) -> Region:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
