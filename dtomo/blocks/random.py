"""Random vectors whose values depend on the seed, and not on the cut."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from dtomo.blocks.space import Region, Space, StackedSpace, extent
from dtomo.blocks.vector import Vector

PIECE = 1 << 14  # values that share a stream


def normal(space: Space | StackedSpace, key: Sequence[int], first_system: int = 0) -> Vector:
    """Standard normal values. Each system has streams of its own, numbered from `first_system`."""
    if isinstance(space, StackedSpace):
        return Vector.stack(*(normal(part, (*key, n), first_system) for n, part in enumerate(space.parts)))
    return Vector.generate(space, _normal, tuple(key), first_system, name="randomize")


def generator(*key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=key[1:]))


def _normal(space: Space, region: Region, key: tuple[int, ...], first_system: int) -> np.ndarray:
    values = np.empty((space.systems or 1, *extent(region)), space.dtype)
    for number, shape, inside, target in _pieces(space, region):
        for system in range(len(values)):
            draws = generator(*key, first_system + system, number).standard_normal(shape, np.dtype(space.dtype))
            values[system][target] = draws[inside]
    return space.to_block(values[0] if space.systems is None else np.moveaxis(values, 0, -1))


def _pieces(space: Space, region: Region) -> Iterator[tuple[int, tuple[int, ...], Region, Region]]:
    """The fixed pieces that meet `region`: number, shape, the part inside `region`, and where that goes."""
    axis = space.lane_axis or 0
    thickness = max(1, PIECE * space.shape[axis] // max(1, prod(space.shape)))
    start, stop = region[axis].start, region[axis].stop
    for number in range(start // thickness, -(-stop // thickness)):
        first, last = number * thickness, min((number + 1) * thickness, space.shape[axis])
        low, high = max(first, start), min(last, stop)
        shape = (*space.shape[:axis], last - first, *space.shape[axis + 1 :])
        inside = (*region[:axis], slice(low - first, high - first), *region[axis + 1 :])
        yield number, shape, inside, (*(slice(None),) * axis, slice(low - start, high - start))
