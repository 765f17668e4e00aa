"""Parts of a vector that do not follow its cut. Only the overlaps move between homes."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from dtomo import recycling
from dtomo.array_types import Region
from dtomo.blocks.nodes import Block, Source, lazy
from dtomo.blocks.space import Space, extent
from dtomo.blocks.vector import Vector
from dtomo.kernels import team

# Taking a region out of a vector.


def region_of(vector: Vector, region: Region, home: int) -> Block:
    """The values in `region`, laid out as a block, at `home`."""
    space = vector.space
    targets = []
    pieces = []
    for index in _blocks_meeting(space, region):
        block = vector.blocks[index]
        covered = space.regions[index]
        if covered == region:
            return block
        overlap = _overlap(covered, region)
        targets.append(_inside(space, overlap, region))
        if overlap == covered:
            pieces.append(block)
        else:
            # A stored block is read whole wherever it is cut, so that may as well be where it is needed.
            cutting_home = home if type(block) is Source else None
            pieces.append(lazy(_cut, block, _inside(space, overlap, covered), home=cutting_home))
    return lazy(_assemble, space.block_shape(region), space.dtype, targets, *pieces, home=home)


def array_in(vector: Vector, region: Region, home: int) -> Block:
    """The values in `region`, with the axes in their public order."""
    return lazy(vector.space.from_block, region_of(vector, region, home), home=home)


def _cut(block: np.ndarray, where: Region) -> np.ndarray:
    part = block[where]
    copy = recycling.empty(part.shape, part.dtype)  # a view would keep the whole block alive
    _put(copy, part)
    return copy


def _put(target: np.ndarray, values: np.ndarray | float) -> None:
    source = np.broadcast_to(values, target.shape)
    team.share_out_pass(lambda span: np.copyto(target[span], source[span], "unsafe"), len(target), target.nbytes)


def _add_to(target: np.ndarray, values: np.ndarray) -> None:
    team.share_out_pass(lambda span: np.add(target[span], values[span], out=target[span]), len(target), target.nbytes)


def _assemble(shape: tuple[int, ...], dtype: str, targets: list[Region], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    block = recycling.empty(shape, dtype)
    for target, piece in zip(targets, pieces, strict=True):
        _put(block[target], piece)
    return block


# Adding regions up into a vector.


def add_overlaps(space: Space, parts: Iterable[tuple[Region, Block]]) -> Vector:
    """The sum of blocks that cover the given regions, added in their order. What none covers is zero."""
    # For each home, the pieces that arrive there and where in its block they go.
    pieces: list[list[Block]] = [[] for _ in space.regions]
    targets: list[list[Region]] = [[] for _ in space.regions]
    for region, block in parts:
        for home in _blocks_meeting(space, region):
            overlap = _overlap(space.regions[home], region)
            if overlap == region:
                pieces[home].append(block)
            else:
                pieces[home].append(lazy(_cut, block, _inside(space, overlap, region)))
            targets[home].append(_inside(space, overlap, space.regions[home]))

    blocks = list(Vector.full(space, 0).blocks)
    for home, region in enumerate(space.regions):
        if pieces[home]:
            shape = space.block_shape(region)
            blocks[home] = lazy(_added, shape, space.dtype, targets[home], *pieces[home], home=home)
    return Vector(space, blocks)


def _added(shape: tuple[int, ...], dtype: str, targets: list[Region], *pieces: np.ndarray) -> np.ndarray:
    if len(pieces) == 1 and pieces[0].shape == shape:
        return pieces[0]
    total = recycling.empty(shape, dtype)
    _put(total, 0)
    for target, piece in zip(targets, pieces, strict=True):
        _add_to(total[target], piece)
    return total


# The same values in another space.


def recut(vector: Vector, space: Space) -> Vector:
    """The same values in another cut and layout."""
    if vector.space == space:
        return vector
    has_same_layout = vector.space.lane_axis == space.lane_axis
    blocks = []
    for home, region in enumerate(space.regions):
        if has_same_layout:
            blocks.append(region_of(vector, region, home))
        else:
            blocks.append(lazy(space.to_block, array_in(vector, region, home), home=home))
    return Vector(space, blocks)


def reshape(vector: Vector, space: Space) -> Vector:
    """The same values in C order, in a space of another shape. Both must be cut along their first axis alone."""
    old = vector.space
    if old == space:
        return vector
    flat = Vector(_flat_space(old), [lazy(_flattened, block, old) for block in vector.blocks])
    flat = recut(flat, _flat_space(space))
    blocks = []
    for home, (part, region) in enumerate(zip(flat.blocks, space.regions, strict=True)):
        blocks.append(lazy(_unflattened, part, space, region, home=home))
    return Vector(space, blocks)


def converted(vector: Vector, space: Space) -> Vector:
    """The same values in C order, in any space of their number: of another shape, cut or type."""
    planes = recut(vector, _cut_into_planes(vector.space))
    target = _cut_into_planes(space)
    moved = reshape(planes, replace(target, dtype=vector.space.dtype))
    if moved.space.dtype != space.dtype:
        moved = Vector(target, moved.map(np.asarray, space.dtype).blocks)
    return recut(moved, space)


def _cut_into_planes(space: Space) -> Space:
    """`space`, cut along its first axis alone."""
    return replace(space, edges=(space.edges[0], *((0, length) for length in space.shape[1:])))


def reshaped_space(space: Space, shape: tuple[int, ...], lane_axis: int | None = None) -> Space:
    """A space of `shape` for `reshape`, cut as nearly like the flat `space` as whole planes allow."""
    plane_size = space.size // shape[0]
    first_edges = tuple(sorted({edge // plane_size for edge in space.edges[0]}))
    other_edges = [(0, length) for length in shape[1:]]
    return Space(shape, (first_edges, *other_edges), space.dtype, lane_axis, space.systems)


def _flat_space(space: Space) -> Space:
    plane_size = space.size // space.shape[0]
    edges = tuple(edge * plane_size for edge in space.edges[0])
    return Space((space.size,), (edges,), space.dtype, systems=space.systems)


def _flattened(block: np.ndarray, space: Space) -> np.ndarray:
    return space.from_block(block).reshape(-1, *space.system_axis)


def _unflattened(part: np.ndarray, space: Space, region: Region) -> np.ndarray:
    return space.to_block(part.reshape(extent(region) + space.system_axis))


# Where regions and blocks meet.


def home_of(space: Space, region: Region) -> int:
    """That of the block in which the middle of `region` lies."""
    middles = ((span.start + span.stop) // 2 for span in region)
    (home,) = _blocks_meeting(space, tuple(slice(middle, middle + 1) for middle in middles))
    return home


def _blocks_meeting(space: Space, region: Region) -> list[int]:
    """The numbers of the blocks that have values in `region`."""
    if not all(extent(region)):
        return []
    pieces_met = []  # along each axis
    for edges, span in zip(space.edges, region, strict=True):
        first = bisect_right(edges, span.start) - 1
        stop = bisect_left(edges, span.stop)
        pieces_met.append([piece for piece in range(first, stop) if edges[piece] < edges[piece + 1]])  # none empty

    # Blocks are numbered in C order, but with the lane axis first: see `Space.regions`.
    slowest_first = sorted(range(len(region)), key=lambda axis: axis != space.lane_axis)
    numbers = []
    for position in product(*(pieces_met[axis] for axis in slowest_first)):
        number = 0
        for axis, piece in zip(slowest_first, position, strict=True):
            piece_count = len(space.edges[axis]) - 1
            number = number * piece_count + piece
        numbers.append(number)
    return numbers


def _inside(space: Space, part: Region, covered: Region) -> Region:
    """Where `part` lies in a block that covers the region `covered`."""
    slices = []
    for axis in space.axis_order:
        origin = covered[axis].start
        slices.append(slice(part[axis].start - origin, part[axis].stop - origin))
    return tuple(slices)


def _overlap(first: Region, second: Region) -> Region:
    slices = []
    for one, other in zip(first, second, strict=True):
        slices.append(slice(max(one.start, other.start), min(one.stop, other.stop)))
    return tuple(slices)
