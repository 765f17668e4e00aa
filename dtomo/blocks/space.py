"""How an array is cut into blocks, and how a block lies in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from dtomo.array_types import Region as Region
from dtomo.kernels.layout import swap_last_axes

Edges = tuple[int, ...]  # where the pieces of one axis begin, and then the axis's length


def divide_up(total: int, size: int) -> int:
    """How many pieces of `size` it takes to hold `total`."""
    return -(-total // size)


def edges_by_size(length: int, size: int) -> Edges:
    """Pieces of `size`, of which the last may be shorter."""
    return (*range(0, length, size), length)


def edges_by_count(length: int, count: int, multiple: int = 1) -> Edges:
    """Nearly equal pieces that start at multiples of `multiple`. Some are empty if there is too little to cut."""
    units = divide_up(length, multiple)
    starts = (units * piece // count * multiple for piece in range(count + 1))
    return tuple(min(length, start) for start in starts)


def slices_between(edges: Edges) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(edges)]


def regions_between(edges: Iterable[Edges]) -> list[Region]:
    """The boxes that the edges of all axes make, in C order."""
    return list(product(*map(slices_between, edges)))


def pieces_of(shape: tuple[int, ...], piece: tuple[int, ...]) -> list[Region]:
    """The boxes of the shape `piece` that tile an array."""
    return regions_between(map(edges_by_size, shape, piece))


def extent(region: Region) -> tuple[int, ...]:
    """The shape of a region."""
    return tuple(axis.stop - axis.start for axis in region)


@dataclass(frozen=True)
class Space:
    """Arrays of `shape`, cut along each axis at `edges`.

    In a block, `lane_axis` is moved behind the others, where kernels take it as their SIMD lanes. `systems`, if
    set, adds one more axis at the very end. It is never cut, and each position on it is a system of its own, with
    its own norms and inner products.
    """

    shape: tuple[int, ...]
    edges: tuple[Edges, ...]
    dtype: str = "float32"
    lane_axis: int | None = None
    systems: int | None = None

    @classmethod
    def uncut(cls, shape: tuple[int, ...], dtype: str = "float32", systems: int | None = None) -> "Space":
        """A space of one block."""
        edges = tuple((0, length) for length in shape)
        return cls(shape, edges, dtype, systems=systems)

    @cached_property
    def axis_order(self) -> tuple[int, ...]:
        """The axes of `shape` in the order that they have in a block."""
        axes = range(len(self.shape))
        if self.lane_axis is None:
            return tuple(axes)
        others = [axis for axis in axes if axis != self.lane_axis]
        return (*others, self.lane_axis)

    @cached_property
    def regions(self) -> list[Region]:
        """Where each block lies. Blocks that share their lanes come together."""
        regions = regions_between(self.edges)
        lane_axis = self.lane_axis
        if lane_axis is None:
            return regions
        return sorted(regions, key=lambda region: region[lane_axis].start)

    @cached_property
    def homes(self) -> tuple[int, ...]:
        return tuple(range(len(self.regions)))

    @property
    def system_axis(self) -> tuple[int, ...]:
        """What the systems add to the end of a shape."""
        return () if self.systems is None else (self.systems,)

    @property
    def array_shape(self) -> tuple[int, ...]:
        return self.shape + self.system_axis

    @property
    def size(self) -> int:
        """The number of values in one system."""
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        return prod(self.array_shape) * np.dtype(self.dtype).itemsize

    @property
    def block_nbytes(self) -> int:
        """The size of the largest block."""
        values = prod(self.system_axis)
        for edges in self.edges:
            values *= max(stop - start for start, stop in pairwise(edges))
        return values * np.dtype(self.dtype).itemsize

    def block_shape(self, region: Region) -> tuple[int, ...]:
        lengths = extent(region)
        return tuple(lengths[axis] for axis in self.axis_order) + self.system_axis

    def cut_at(self, axis: int, edges: Iterable[int]) -> "Space":
        """This space with another length and cut along one axis."""
        new = tuple(int(edge) for edge in edges)
        return replace(
            self,
            shape=(*self.shape[:axis], new[-1], *self.shape[axis + 1 :]),
            edges=(*self.edges[:axis], new, *self.edges[axis + 1 :]),
        )

    def to_block(self, array: np.ndarray) -> np.ndarray:
        """Part of an array, laid out as a block."""
        array = np.asarray(array, self.dtype)
        axis = self.lane_axis
        if axis is None:
            return np.ascontiguousarray(array)
        if self.systems is not None:
            return np.ascontiguousarray(np.moveaxis(array, axis, -2))
        before = array.shape[:axis]
        lanes = array.shape[axis]
        after = array.shape[axis + 1 :]
        swapped = swap_last_axes(array.reshape(prod(before), lanes, prod(after)))
        return swapped.reshape(*before, *after, lanes)

    def from_block(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `to_block`."""
        axis = self.lane_axis
        if axis is None:
            return block
        if self.systems is not None:
            return np.moveaxis(block, -2, axis)
        before = block.shape[:axis]
        after = block.shape[axis:-1]
        lanes = block.shape[-1]
        swapped = swap_last_axes(block.reshape(prod(before), prod(after), lanes))
        return swapped.reshape(*before, lanes, *after)


@dataclass(frozen=True)
class StackedSpace:
    """Vectors of several spaces, one under the other: the range of a stacked operator.

    Its vectors have arithmetic and norms, but no shape and no regions.
    """

    parts: tuple[Space, ...]

    @cached_property
    def homes(self) -> tuple[int, ...]:
        return tuple(home for part in self.parts for home in part.homes)

    @property
    def dtype(self) -> str:
        return self.parts[0].dtype

    @property
    def systems(self) -> int | None:
        return self.parts[0].systems

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    @property
    def block_nbytes(self) -> int:
        return sum(part.block_nbytes for part in self.parts)


SpaceOrStack = Space | StackedSpace

# The kind of space that a vector lies in, or that an operator maps to. It is a `Space` unless it is written out, as
# in `Vector[StackedSpace]`. Only type checkers need that default, which Python's own TypeVar lacks before 3.13.
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    SpaceKind = TypeVar("SpaceKind", bound=SpaceOrStack, default=Space, covariant=True)
else:
    from typing import TypeVar

    SpaceKind = TypeVar("SpaceKind", bound=SpaceOrStack, covariant=True)

GivenSpace = TypeVar("GivenSpace", bound=SpaceOrStack)  # of a function that returns a vector of the space it is given


def parts_of(space: SpaceOrStack) -> tuple[Space, ...]:
    """The spaces in a stack, or else the space itself."""
    return space.parts if isinstance(space, StackedSpace) else (space,)


def evenly_spread(count: int, length: int) -> np.ndarray:
    """The places in the middles of `count` equal parts of a `length`, each of them once."""
    return np.unique(((np.arange(count) + 0.5) * length / count).astype(int))
