"""The blocked vector: arithmetic that does not know where its blocks are."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVarTuple, final

import numpy as np

from dtomo import recycling
from dtomo.array_types import ArraySource, PerSystem, Region
from dtomo.blocks.nodes import SCALARS, Block, Node, Source, Value, lazy
from dtomo.blocks.scalar import Scalar, ratio
from dtomo.blocks.space import GivenSpace, Space, SpaceKind, SpaceOrStack, StackedSpace, parts_of
from dtomo.kernels import arithmetic, team

CACHED_BYTES = 1 << 17  # of a sum, which stay in the cache while all parts are added

Arguments = TypeVarTuple("Arguments")


@final
class Vector(Generic[SpaceKind]):
    """One block for each region of `space`: a node, or the array itself where everything runs as plain NumPy.

    A plain `Vector` lies in a `Space`. One that `stack` made is a `Vector[StackedSpace]`.
    """

    __slots__ = ("blocks", "space")
    __array_ufunc__ = None  # makes NumPy's numbers defer to the methods below

    def __init__(self, space: SpaceKind, blocks: Sequence[Block]) -> None:
        self.space = space
        self.blocks = blocks

    # Making vectors.

    @staticmethod
    def generate(
        space: Space,
        function: Callable[[Space, Region, *Arguments], np.ndarray],
        *arguments: *Arguments,
        name: str = "",
    ) -> "Vector":
        """Blocks made by `function(space, region, *arguments)`, in whichever task needs them."""
        blocks = []
        for home, region in enumerate(space.regions):
            blocks.append(Source(function, (space, region, *arguments), home, name))
        return Vector(space, blocks)

    @staticmethod
    def full(space: GivenSpace, value: float) -> "Vector[GivenSpace]":
        """`value` in every entry."""
        blocks = []
        for part in parts_of(space):
            for home, region in enumerate(part.regions):
                blocks.append(Source(_full, (part, region, value), home))
        return Vector(space, blocks)

    @staticmethod
    def load(space: Space, array: np.ndarray | ArraySource) -> "Vector":
        """A NumPy or stored array. One that lacks the systems' axis serves all systems."""
        if not isinstance(array, np.ndarray):
            return Vector.generate(space, _read, array, name="read")
        blocks = []
        for home, region in enumerate(space.regions):
            # The array is cut here, so that a task carries its own part and not all of it.
            blocks.append(Source(_as_block, (space, array[region]), home, "load"))
        return Vector(space, blocks)

    @staticmethod
    def stack(*vectors: "Vector[SpaceOrStack]") -> "Vector[StackedSpace]":
        """The vectors, one under the other."""
        parts: list[Space] = []
        blocks: list[Block] = []
        for vector in vectors:
            parts.extend(parts_of(vector.space))
            blocks.extend(vector.blocks)
        return Vector(StackedSpace(tuple(parts)), blocks)

    def unstack(self) -> list["Vector"]:
        """The inverse of `stack`."""
        vectors = []
        start = 0
        for part in parts_of(self.space):
            stop = start + len(part.homes)
            vectors.append(Vector(part, self.blocks[start:stop]))
            start = stop
        return vectors

    # Any function of the blocks.

    def _for_each_block(
        self, function: Callable[..., Value], others: tuple[Any, ...], name: str = "", small: bool = False
    ) -> list[Node | Value]:
        results = []
        for index, (home, block) in enumerate(zip(self.space.homes, self.blocks, strict=True)):
            arguments = [block]
            for other in others:
                if type(other) is Vector:
                    arguments.append(other.blocks[index])
                elif type(other) is Scalar:
                    arguments.append(other.value)
                else:
                    arguments.append(other)
            results.append(lazy(function, *arguments, home=home, name=name, small=small))
        return results

    def map(self, function: Callable[..., np.ndarray], *others: Any, name: str = "") -> "Vector[SpaceKind]":
        """`function` of each block, with the matching blocks of other Vectors, values of Scalars, and constants."""
        return Vector(self.space, self._for_each_block(function, others, name=name))

    def reduce(self, function: Callable[..., Any], *others: Any, combine: Callable[..., Any] | None = None) -> Scalar:
        """The sum of `function` over the blocks, taken in their order and not in the order in which tasks end.

        `combine(*parts)`, if given, takes the place of the sum.
        """
        parts = self._for_each_block(function, others, small=True)
        if len(parts) == 1 and combine is None:
            return Scalar(parts[0])
        # Parts that share one home are combined there, which saves a task.
        home = SCALARS if len(set(self.space.homes)) > 1 else None
        return Scalar(lazy(combine or add, *parts, home=home, name="sum", small=True))

    # Arithmetic, entry by entry.

    def __add__(self, other: "Vector[SpaceKind] | Scalar | PerSystem") -> "Vector[SpaceKind]":
        if type(other) is Vector:
            return self._plus(other, 1)
        return self.map(_shifted, other)

    def __sub__(self, other: "Vector[SpaceKind]") -> "Vector[SpaceKind]":
        return self._plus(other, -1)

    def _plus(self, other: "Vector[SpaceKind]", sign: int) -> "Vector[SpaceKind]":
        """Where `other` is a multiple that is not yet computed, as in x + α p, both steps take one pass."""
        blocks = []
        for home, block, addend in zip(self.space.homes, self.blocks, other.blocks, strict=True):
            if type(addend) is Node and addend.function is _scaled:
                blocks.append(lazy(_add_scaled, block, *addend.arguments, sign, home=home))
            else:
                blocks.append(lazy(entrywise, block, np.add if sign > 0 else np.subtract, addend, home=home))
        return Vector(self.space, blocks)

    def __mul__(self, other: "Vector[SpaceKind] | Scalar | PerSystem") -> "Vector[SpaceKind]":
        if type(other) is Vector:
            return self.map(entrywise, np.multiply, other)
        return self.map(_scaled, other)

    def __rmul__(self, other: Scalar | PerSystem) -> "Vector[SpaceKind]":
        return self.map(_scaled, other)

    def __truediv__(self, other: Scalar | PerSystem) -> "Vector[SpaceKind]":
        return self * (1 / other)

    def __neg__(self) -> "Vector[SpaceKind]":
        return self.map(operator.neg)

    def reciprocal(self) -> "Vector[SpaceKind]":
        """1 / entry, and zero where the entry is zero."""
        return self.map(_reciprocal)

    def clip(self, bounds: "Bounds | None") -> "Vector[SpaceKind]":
        if bounds is None:
            return self
        low, high = bounds
        return self.map(np.clip, low, high)

    def where(self, chosen: np.ndarray | Scalar, other: "Vector[SpaceKind]") -> "Vector[SpaceKind]":
        """This vector in the `chosen` systems, and `other` in the rest."""
        return self.map(_where, chosen, other)

    # Sums, with one result for each system.

    def dot(self, other: "Vector[SpaceKind]") -> Scalar:
        return self.reduce(inner_product, other, self.space.systems)

    def norm2(self) -> Scalar:
        """The square of the Euclidean norm."""
        return self.dot(self)

    def norm(self) -> Scalar:
        return self.dot(self).sqrt()

    def sum(self) -> Scalar:
        return self.reduce(_total, self.space.systems)

    def max(self) -> Scalar:
        """The largest entry of all systems."""
        return self.reduce(_largest, combine=_largest)


Bound = Vector | float | None  # a limit for each entry, one for all, or none
Bounds = tuple[Bound, Bound]  # the lower and the upper


def inner_product(left: np.ndarray, right: np.ndarray, systems: int | None) -> PerSystem:
    """In float64 whatever the blocks hold, and without BLAS, whose threads would fight Dask's."""
    if systems is None and arithmetic.suits_the_kernels(left, right):
        return arithmetic.inner_product(left, right)
    if systems is None:
        return np.einsum("i,i->", left.reshape(-1), right.reshape(-1), dtype=np.float64)
    return np.einsum("ik,ik->k", left.reshape(-1, systems), right.reshape(-1, systems), dtype=np.float64)


def add(*parts: np.ndarray) -> np.ndarray:
    """The sum from left to right. It starts from the first part and not from zero, so a single one is not copied."""
    first, *others = parts
    is_alike = all(
        isinstance(part, np.ndarray) and (part.shape, part.dtype) == (first.shape, first.dtype) for part in parts
    )
    if not others or not is_alike or first.nbytes < recycling.LEAST_BYTES:
        return sum(others, first)
    total = recycling.empty(first.shape, first.dtype)
    lines = max(1, CACHED_BYTES * len(first) // first.nbytes)
    for start in range(0, len(first), lines):
        some = slice(start, start + lines)
        np.add(first[some], others[0][some], out=total[some])
        for part in others[1:]:
            total[some] += part[some]
    return total


def _total(block: np.ndarray, systems: int | None) -> PerSystem:
    if systems is None:
        return block.sum(dtype=np.float64)
    return block.reshape(-1, systems).sum(0, dtype=np.float64)


def _largest(*parts: PerSystem) -> float:
    return max(float(np.max(part, initial=-np.inf)) for part in parts)  # a block may be empty


def entrywise(left: np.ndarray, operation: np.ufunc, right: np.ndarray) -> np.ndarray:
    if left.nbytes < recycling.LEAST_BYTES:
        return operation(left, right)
    left, right = np.broadcast_arrays(left, right)
    result = recycling.empty(left.shape, np.result_type(left, right))
    team.share_out_pass(lambda span: operation(left[span], right[span], out=result[span]), len(result), result.nbytes)
    return result


def _scaled(block: np.ndarray, factor: PerSystem) -> np.ndarray:
    return entrywise(block, np.multiply, np.asarray(factor, block.dtype))  # float64 would make a float64 block


def _add_scaled(start: np.ndarray, direction: np.ndarray, factor: PerSystem, sign: int) -> np.ndarray:
    if np.size(factor) == 1 and arithmetic.suits_the_kernels(start, direction):
        return arithmetic.add_scaled(start, direction, sign * np.asarray(factor).item())
    return entrywise(start, np.add, _scaled(direction, sign * factor))


def _shifted(block: np.ndarray, shift: PerSystem) -> np.ndarray:
    return block + np.asarray(shift, block.dtype)


def _reciprocal(block: np.ndarray) -> np.ndarray:
    return ratio(1, block)


def _where(block: np.ndarray, chosen: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(chosen, block, other)


def _full(space: Space, region: Region, value: float) -> np.ndarray:
    shape = space.block_shape(region)
    if value:
        return np.full(shape, value, space.dtype)
    return np.zeros(shape, space.dtype)  # which takes no memory until it is written


def _read(space: Space, region: Region, array: ArraySource) -> np.ndarray:
    return _as_block(space, array[region])


def _as_block(space: Space, values: np.ndarray) -> np.ndarray:
    part = np.asarray(values)
    if part.ndim < len(space.array_shape):  # the same values for all systems
        part = np.broadcast_to(part[..., None], part.shape + space.system_axis)
    return space.to_block(part)
