"""Random vectors whose values depend on the seed, and not on the cut.

The array is divided into pieces that follow from its shape alone, and each piece has a stream of its own. A block
draws every piece that it meets in full, and keeps its share.
"""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.nodes import Block
from dtomo.blocks.space import GivenSpace, Space, StackedSpace, divide_up, extent, parts_of
from dtomo.blocks.vector import Vector

PIECE = 1 << 14  # values that share a stream


class _Piece(NamedTuple):
    """A piece that meets a block."""

    number: int
    shape: tuple[int, ...]
    in_piece: Region  # the values that the two have in common
    in_block: Region  # and where they go


def normal(space: GivenSpace, key: Sequence[int], first_system: int = 0) -> Vector[GivenSpace]:
    """Standard normal values. Each system has streams of its own, numbered from `first_system`."""
    blocks: list[Block] = []
    for number, part in enumerate(parts_of(space)):
        part_key = (*key, number) if isinstance(space, StackedSpace) else tuple(key)
        blocks.extend(Vector.generate(part, _normal, part_key, first_system, name="randomize").blocks)
    return Vector(space, blocks)


def generator(*key: int) -> np.random.Generator:
    """The stream for a seed, which is the first number, and for whatever follows it."""
    return np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=key[1:]))


def _normal(space: Space, region: Region, key: tuple[int, ...], first_system: int) -> np.ndarray:
    values = np.empty((space.systems or 1, *extent(region)), space.dtype)
    for piece in _pieces_meeting(space, region):
        for system in range(len(values)):
            stream = generator(*key, first_system + system, piece.number)
            draws = stream.standard_normal(piece.shape, np.dtype(space.dtype))
            values[system][piece.in_block] = draws[piece.in_piece]
    if space.systems is None:
        return space.to_block(values[0])
    return space.to_block(np.moveaxis(values, 0, -1))


def _pieces_meeting(space: Space, region: Region) -> Iterator[_Piece]:
    """A piece is some whole planes across one axis."""
    axis = space.lane_axis or 0
    length = space.shape[axis]
    thickness = max(1, PIECE * length // max(1, prod(space.shape)))
    start = region[axis].start
    stop = region[axis].stop
    for number in range(start // thickness, divide_up(stop, thickness)):
        piece_start = number * thickness
        piece_stop = min(piece_start + thickness, length)
        low = max(piece_start, start)
        high = min(piece_stop, stop)
        yield _Piece(
            number,
            shape=(*space.shape[:axis], piece_stop - piece_start, *space.shape[axis + 1 :]),
            in_piece=(*region[:axis], slice(low - piece_start, high - piece_start), *region[axis + 1 :]),
            in_block=(slice(None),) * axis + (slice(low - start, high - start),),
        )
