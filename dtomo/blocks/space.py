"""How an array is cut into blocks, and how a block lies in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from math import prod

import numpy as np

from dtomo.kernels.layout import swap_last_axes

Region = tuple[slice, ...]


def edges_by_size(length: int, size: int) -> tuple[int, ...]:
    return (*range(0, length, size), length)


def edges_by_count(length: int, count: int, multiple: int = 1) -> tuple[int, ...]:
    """Nearly equal pieces that start at multiples of `multiple`. Some are empty if there is too little to cut."""
    units = -(-length // multiple)
    return tuple(min(length, units * piece // count * multiple) for piece in range(count + 1))


def regions_between(edges: Iterable[tuple[int, ...]]) -> list[Region]:
    return list(product(*([slice(*ends) for ends in pairwise(axis)] for axis in edges)))


def pieces_of(shape: tuple[int, ...], piece: tuple[int, ...]) -> list[Region]:
    return regions_between(map(edges_by_size, shape, piece))


def extent(region: Region) -> tuple[int, ...]:
    return tuple(axis.stop - axis.start for axis in region)


@dataclass(frozen=True)
class Space:
    """Arrays of `shape`, cut along each axis at `edges`.

    In a block, `lane_axis` is moved behind the others, where kernels take it as their SIMD lanes. `systems`, if
    set, adds one more axis at the very end. It is never cut, and each position on it is a system of its own, with
    its own norms and inner products.
    """

    shape: tuple[int, ...]
    edges: tuple[tuple[int, ...], ...]
    dtype: str = "float32"
    lane_axis: int | None = None
    systems: int | None = None

    @classmethod
    def whole(cls, shape: tuple[int, ...], dtype: str = "float32", systems: int | None = None) -> "Space":
        return cls(shape, tuple((0, length) for length in shape), dtype, None, systems)

    @cached_property
    def axis_order(self) -> tuple[int, ...]:
        """The axes of `shape` in the order that they have in a block."""
        return tuple(sorted(range(len(self.shape)), key=lambda axis: axis == self.lane_axis))

    @cached_property
    def regions(self) -> list[Region]:
        """Where each block lies. Blocks that share their lanes come together."""
        regions, lanes = regions_between(self.edges), self.lane_axis
        return regions if lanes is None else sorted(regions, key=lambda region: region[lanes].start)

    @cached_property
    def homes(self) -> tuple[int, ...]:
        return tuple(range(len(self.regions)))

    @property
    def system_axis(self) -> tuple[int, ...]:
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
        longest = (max(stop - start for start, stop in pairwise(axis)) for axis in self.edges)
        return prod((*longest, *self.system_axis)) * np.dtype(self.dtype).itemsize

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
        array, axis = np.asarray(array, self.dtype), self.lane_axis
        if axis is None or self.systems is not None:
            return np.ascontiguousarray(array if axis is None else np.moveaxis(array, axis, -2))
        before, lanes, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        return swap_last_axes(array.reshape(prod(before), lanes, prod(after))).reshape(*before, *after, lanes)

    def from_block(self, block: np.ndarray) -> np.ndarray:
        axis = self.lane_axis
        if axis is None or self.systems is not None:
            return block if axis is None else np.moveaxis(block, -2, axis)
        before, after, lanes = block.shape[:axis], block.shape[axis:-1], block.shape[-1]
        return swap_last_axes(block.reshape(prod(before), prod(after), lanes)).reshape(*before, lanes, *after)


@dataclass(frozen=True)
class StackedSpace:
    """Vectors of several spaces, one under the other: the range of a stacked operator."""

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
