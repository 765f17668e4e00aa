"""The identity, the gradient and the Laplacian of an image on a unit grid, across the borders of its blocks."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Space, SpaceOrStack, StackedSpace, Vector
from dtomo.blocks.nodes import Block, lazy
from dtomo.blocks.regions import region_of, reshaped_space
from dtomo.blocks.space import SpaceKind, extent
from dtomo.operators.linear_operator import Operator


@dataclass(frozen=True, eq=False, repr=False)
class Regularizer(Operator[SpaceKind]):
    """An operator L on the images in `space`, for a penalty ‖L x‖²."""

    space: Space
    boundary: str = "dirichlet"

    @classmethod
    def on(cls, A: Operator, boundary: str = "dirichlet") -> Self:
        """The operator for the images of `A`."""
        space = A.domain
        if A.image_shape != space.shape:  # the domain is flat
            space = reshaped_space(space, A.image_shape)
        return cls(space, boundary)

    @property
    def domain(self) -> Space:
        return self.space

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        space = replace(self.space, systems=systems, dtype=dtype or self.space.dtype)
        return replace(self, space=space)


class Identity(Regularizer[Space]):
    @property
    def range(self) -> Space:
        return self.space

    def forward(self, x: Vector) -> Vector:
        return x

    def back(self, y: Vector[SpaceOrStack]) -> Vector:
        return Vector(self.space, y.blocks)  # `y` may be a stack of one part


class Gradient(Regularizer[StackedSpace]):
    """Backward differences x[i] − x[i − 1] along each axis, stacked. Its square DᵀD is the negative Laplacian.

    Before the first voxel lies zero (dirichlet), the last voxel (periodic) or itself (neumann). With dirichlet
    there is one more difference, to the zero after the last voxel.
    """

    @cached_property
    def axes(self) -> dict[int, str]:
        """The boundary of each axis that counts. A scan's z axis is Neumann, since the object goes on."""
        axes = [axis for axis, length in enumerate(self.space.shape) if length > 1]
        if not axes:  # a single voxel
            axes = [len(self.space.shape) - 1]
        return {axis: "neumann" if axis == self.space.lane_axis else self.boundary for axis in axes}

    @property
    def rank(self) -> int:
        if "dirichlet" in self.axes.values():
            return self.space.size
        return self.space.size - 1  # a constant image has no differences

    @cached_property
    def range(self) -> StackedSpace:
        parts = []
        for axis, boundary in self.axes.items():
            part = self.space
            if boundary == "dirichlet":  # the last block holds the one difference more
                *starts, length = part.edges[axis]
                part = part.cut_at(axis, (*starts, length + 1))
            parts.append(part)
        return StackedSpace(tuple(parts))

    def forward(self, x: Vector) -> Vector[StackedSpace]:
        parts = [self._along_axis(x, axis, space) for axis, space in zip(self.axes, self.range.parts, strict=True)]
        return Vector.stack(*parts)

    def back(self, y: Vector[StackedSpace]) -> Vector:
        total = None
        for axis, part in zip(self.axes, y.unstack(), strict=True):
            term = self._along_axis_transposed(part, axis)
            total = term if total is None else total + term
        assert total is not None
        return total

    def _along_axis(self, x: Vector, axis: int, target: Space) -> Vector:
        boundary = self.axes[axis]
        length = self.space.shape[axis]
        block_axis = self.space.axis_order.index(axis)
        before_first = {"dirichlet": None, "periodic": length - 1, "neumann": 0}[boundary]
        blocks = []
        for home, (block, region) in enumerate(zip(x.blocks, self.space.regions, strict=True)):
            span = region[axis]
            previous = span.start - 1 if span.start > 0 else before_first
            before = _plane(x, region, axis, previous, home)
            has_one_more = boundary == "dirichlet" and target.regions[home][axis].stop > span.stop
            blocks.append(lazy(_differences, block, before, block_axis, has_one_more, home=home))
        return Vector(target, blocks)

    def _along_axis_transposed(self, y: Vector, axis: int) -> Vector:
        boundary = self.axes[axis]
        length = self.space.shape[axis]
        block_axis = self.space.axis_order.index(axis)
        after_last = {"dirichlet": length, "periodic": 0, "neumann": None}[boundary]
        blocks = []
        for home, (block, region) in enumerate(zip(y.blocks, self.space.regions, strict=True)):
            span = region[axis]
            following = span.stop if span.stop < length else after_last
            after = _plane(y, region, axis, following, home)
            first_is_void = boundary == "neumann" and span.start == 0
            thickness = span.stop - span.start
            blocks.append(lazy(_differences_transposed, block, after, block_axis, thickness, first_is_void, home=home))
        return Vector(self.space, blocks)


class Laplacian(Regularizer[Space]):
    """DᵀD: 2 for each axis on the diagonal, and −1 for each neighbour."""

    @property
    def range(self) -> Space:
        return self.space

    def forward(self, x: Vector) -> Vector:
        gradient = Gradient(self.space, self.boundary)
        return gradient.back(gradient.forward(x))

    def back(self, y: Vector[SpaceOrStack]) -> Vector:
        return self.forward(Vector(self.space, y.blocks))  # `y` may be a stack of one part


REGULARIZERS: dict[str, type[Regularizer[SpaceOrStack]]] = {
    "identity": Identity,
    "gradient": Gradient,
    "laplacian": Laplacian,
}


def dense_gradient(shape: tuple[int, ...], boundary: str) -> np.ndarray:
    """`Gradient` as a matrix, for a small image."""
    size = prod(shape)
    # Each column of the identity is a system of its own, so one product gives all columns.
    space = Space.uncut(shape, "float64", systems=size)
    identity = Vector(space, [np.eye(size).reshape(space.array_shape)])
    columns = Gradient(space, boundary) @ identity
    return np.vstack([np.asarray(block).reshape(-1, size) for block in columns.blocks])


def _plane(vector: Vector, region: Region, axis: int, index: int | None, home: int) -> Block | float:
    """The one plane that a block needs of its neighbour, or zero."""
    if index is None or not all(extent(region)):
        return 0
    return region_of(vector, (*region[:axis], slice(index, index + 1), *region[axis + 1 :]), home)


def _along(axis: int, start: int | None, stop: int | None) -> Region:
    """The index start:stop on one axis."""
    return (slice(None),) * axis + (slice(start, stop),)


def _differences(block: np.ndarray, before: np.ndarray | float, axis: int, has_one_more: bool) -> np.ndarray:
    """x[i] − x[i − 1], where `before` is the plane before the block's first."""
    length = block.shape[axis]
    shape = list(block.shape)
    if has_one_more:
        shape[axis] += 1
    result = np.empty(shape, block.dtype)
    np.subtract(block[_along(axis, 1, None)], block[_along(axis, 0, -1)], out=result[_along(axis, 1, length)])
    first = _along(axis, 0, 1)
    result[first] = block[first] - before
    if has_one_more:
        last = _along(axis, -1, None)
        result[last] = -block[last]
    return result


def _differences_transposed(
    block: np.ndarray, after: np.ndarray | float, axis: int, length: int, first_is_void: bool
) -> np.ndarray:
    """y[i] − y[i + 1] for the first `length` planes, where `after` is the plane that follows them."""
    y = block[_along(axis, 0, length)]
    result = np.empty(y.shape, y.dtype)
    all_but_last = _along(axis, 0, -1)
    np.subtract(y[all_but_last], y[_along(axis, 1, None)], out=result[all_but_last])
    last = _along(axis, -1, None)
    result[last] = y[last] - after
    if first_is_void:  # that difference is x[0] − x[0], so y[0] has no part in the transpose
        second = y[_along(axis, 1, 2)] if length > 1 else after
        result[_along(axis, 0, 1)] = -second
    return result
