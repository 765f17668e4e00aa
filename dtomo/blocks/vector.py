"""The blocked vector: arithmetic that does not know where its blocks are."""

import operator
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dtomo.blocks.nodes import SCALARS, Source, lazy
from dtomo.blocks.scalar import Scalar, ratio
from dtomo.blocks.space import Region, Space, StackedSpace


class Vector:
    """One block for each region of `space`: a node, or the array itself where everything runs as plain NumPy."""

    __slots__ = ("blocks", "space")
    __array_ufunc__ = None  # makes NumPy's numbers defer to the methods below

    def __init__(self, space: Any, blocks: Sequence[Any]) -> None:
        self.space, self.blocks = space, blocks

    @staticmethod
    def generate(space: Space, function: Callable[..., np.ndarray], *arguments: Any, name: str = "") -> "Vector":
        """Blocks made by `function(space, region, *arguments)`, in whichever task needs them."""
        regions = enumerate(space.regions)
        return Vector(space, [Source(function, (space, region, *arguments), home, name) for home, region in regions])

    @staticmethod
    def full(space: Space | StackedSpace, value: float) -> "Vector":
        if isinstance(space, StackedSpace):
            return Vector.stack(*(Vector.full(part, value) for part in space.parts))
        return Vector.generate(space, _full, value)

    @staticmethod
    def load(space: Space, array: Any) -> "Vector":
        """A NumPy or stored array. One that lacks the systems' axis serves all systems."""
        if not isinstance(array, np.ndarray):
            return Vector.generate(space, _read, array, name="read")
        parts = enumerate(array[region] for region in space.regions)
        return Vector(space, [Source(_read, (space, ..., part), home, "load") for home, part in parts])

    @staticmethod
    def stack(*vectors: "Vector") -> "Vector":
        parts = tuple(part for vector in vectors for part in getattr(vector.space, "parts", (vector.space,)))
        return Vector(StackedSpace(parts), [block for vector in vectors for block in vector.blocks])

    def unstack(self) -> list["Vector"]:
        parts = getattr(self.space, "parts", (self.space,))
        edges = pairwise(accumulate((len(part.homes) for part in parts), initial=0))
        return [Vector(part, self.blocks[start:stop]) for part, (start, stop) in zip(parts, edges, strict=True)]

    def _each(self, function: Callable[..., Any], others: tuple[Any, ...], **labels: Any) -> list[Any]:
        results = []
        for index, (home, block) in enumerate(zip(self.space.homes, self.blocks, strict=True)):
            values = [o.blocks[index] if type(o) is Vector else o.value if type(o) is Scalar else o for o in others]
            results.append(lazy(function, block, *values, home=home, **labels))
        return results

    def map(self, function: Callable[..., np.ndarray], *others: Any, name: str = "") -> "Vector":
        """`function` of each block, with the matching blocks of other Vectors, values of Scalars, and constants."""
        return Vector(self.space, self._each(function, others, name=name))

    def reduce(self, function: Callable[..., Any], *others: Any, combine: Callable[..., Any] | None = None) -> Scalar:
        """The sum of `function` over the blocks, taken in their order and not in the order in which tasks end."""
        parts = self._each(function, others, small=True)
        if len(parts) == 1 and combine is None:
            return Scalar(parts[0])
        home = SCALARS if len(set(self.space.homes)) > 1 else None
        return Scalar(lazy(combine or add, *parts, home=home, name="sum", small=True))

    def __add__(self, other: "Vector | Scalar | float") -> "Vector":
        return self.map(operator.add if type(other) is Vector else _shifted, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Vector | Scalar | float") -> "Vector":
        return self.map(operator.mul if type(other) is Vector else _scaled, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Scalar) -> "Vector":
        return self * (1 / other)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def reciprocal(self) -> "Vector":
        """1 / entry, and zero where the entry is zero."""
        return self.map(_reciprocal)

    def clip(self, bounds: tuple[Any, Any] | None) -> "Vector":
        """Each bound is None, a number or a Vector."""
        return self if bounds is None else self.map(np.clip, *bounds)

    def where(self, chosen: np.ndarray | Scalar, other: "Vector") -> "Vector":
        """This vector in the `chosen` systems, and `other` in the rest."""
        return self.map(_where, chosen, other)

    def dot(self, other: "Vector") -> Scalar:
        return self.reduce(inner_product, other, self.space.systems)

    def norm2(self) -> Scalar:
        return self.dot(self)

    def norm(self) -> Scalar:
        return self.dot(self).sqrt()

    def sum(self) -> Scalar:
        return self.reduce(_total, self.space.systems)

    def max(self) -> Scalar:
        """The largest entry of all systems."""
        return self.reduce(_largest, combine=_largest)


def inner_product(left: np.ndarray, right: np.ndarray, systems: int | None) -> Any:
    """In float64 whatever the blocks hold, and without BLAS, whose threads would fight Dask's."""
    if systems is None:
        return np.einsum("i,i->", left.reshape(-1), right.reshape(-1), dtype=np.float64)
    return np.einsum("ik,ik->k", left.reshape(-1, systems), right.reshape(-1, systems), dtype=np.float64)


def _total(block: np.ndarray, systems: int | None) -> Any:
    return block.sum(dtype=np.float64) if systems is None else block.reshape(-1, systems).sum(0, dtype=np.float64)


def _largest(*parts: Any) -> float:
    return max(float(np.max(part, initial=-np.inf)) for part in parts)


def add(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def _scaled(block: np.ndarray, factor: Any) -> np.ndarray:
    return block * np.asarray(factor, block.dtype)


def _shifted(block: np.ndarray, shift: Any) -> np.ndarray:
    return block + np.asarray(shift, block.dtype)


def _reciprocal(block: np.ndarray) -> np.ndarray:
    return ratio(1, block)


def _where(block: np.ndarray, chosen: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(chosen, block, other)


def _full(space: Space, region: Region, value: float) -> np.ndarray:
    shape = space.block_shape(region)
    return np.full(shape, value, space.dtype) if value else np.zeros(shape, space.dtype)


def _read(space: Space, region: Any, array: Any) -> np.ndarray:
    part = np.asarray(array[region])
    if part.ndim < len(space.array_shape):
        part = np.broadcast_to(part[..., None], part.shape + space.system_axis)
    return space.to_block(part)
