"""The identity, the gradient and the Laplacian of an image on a unit grid, across the borders of its blocks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dtomo.blocks import Space, StackedSpace, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import region_of, reshaped_space
from dtomo.blocks.space import Region, extent
from dtomo.operators.linear_operator import Operator

BOUNDARIES = ("dirichlet", "periodic", "neumann")


@dataclass(frozen=True, eq=False, repr=False)
class Identity(Operator):
    space: Space
    boundary: str = "dirichlet"

    @classmethod
    def on(cls, A: Operator, boundary: str = "dirichlet") -> Self:
        """For the images of `A`."""
        is_flat = A.image_shape != A.domain.shape
        return cls(reshaped_space(A.domain, A.image_shape) if is_flat else A.domain, boundary)

    @property
    def domain(self) -> Space:
        return self.space

    @property
    def range(self) -> Any:
        return self.space

    def forward(self, x: Vector) -> Vector:
        return x

    def back(self, y: Vector) -> Vector:
        return Vector(self.space, y.blocks)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, space=replace(self.space, systems=systems, dtype=dtype or self.space.dtype))


class Gradient(Identity):
    """Backward differences x[i] − x[i − 1] along each axis, stacked. Its square DᵀD is the negative Laplacian.

    Before the first voxel lies zero (dirichlet), the last voxel (periodic) or itself (neumann). With dirichlet
    there is one more difference, to the zero after the last voxel.
    """

    @cached_property
    def axes(self) -> dict[int, str]:
        """The boundary of each axis that counts. A scan's z axis is Neumann, since the object goes on."""
        long = [axis for axis, length in enumerate(self.space.shape) if length > 1] or [len(self.space.shape) - 1]
        return {axis: "neumann" if axis == self.space.lane_axis else self.boundary for axis in long}

    @property
    def rank(self) -> int:
        return self.space.size - ("dirichlet" not in self.axes.values())

    @cached_property
    def range(self) -> StackedSpace:
        def longer(axis: int) -> Space:
            return self.space.cut_at(axis, (*self.space.edges[axis][:-1], self.space.shape[axis] + 1))

        return StackedSpace(tuple(longer(a) if kind == "dirichlet" else self.space for a, kind in self.axes.items()))

    def forward(self, x: Vector) -> Vector:
        parts = []
        for (axis, kind), space in zip(self.axes.items(), self.range.parts, strict=True):
            length, place, blocks = self.space.shape[axis], self.space.axis_order.index(axis), []
            for home, (block, region) in enumerate(zip(x.blocks, self.space.regions, strict=True)):
                start, stop = region[axis].start, region[axis].stop
                before = start - 1 if start else {"dirichlet": None, "periodic": length - 1, "neumann": 0}[kind]
                closes = kind == "dirichlet" and space.regions[home][axis].stop > stop
                blocks.append(
                    lazy(_differences, block, _plane(x, region, axis, before, home), place, closes, home=home)
                )
            parts.append(Vector(space, blocks))
        return Vector.stack(*parts)

    def back(self, y: Vector) -> Vector:
        total = None
        for (axis, kind), part in zip(self.axes.items(), y.unstack(), strict=True):
            length, place, blocks = self.space.shape[axis], self.space.axis_order.index(axis), []
            for home, (block, region) in enumerate(zip(part.blocks, self.space.regions, strict=True)):
                start, stop = region[axis].start, region[axis].stop
                after = stop if stop < length else {"dirichlet": length, "periodic": 0, "neumann": None}[kind]
                work = _plane(part, region, axis, after, home), place, stop - start, kind == "neumann" and start == 0
                blocks.append(lazy(_divergence, block, *work, home=home))
            own = Vector(self.space, blocks)
            total = own if total is None else total + own
        assert total is not None
        return total


class Laplacian(Gradient):
    """DᵀD: 2 for each axis on the diagonal, and −1 for each neighbour."""

    @property
    def range(self) -> Any:
        return self.space

    def forward(self, x: Vector) -> Vector:
        gradient = Gradient(self.space, self.boundary)
        return gradient.back(gradient.forward(x))

    def back(self, y: Vector) -> Vector:
        return self.forward(Vector(self.space, y.blocks))


REGULARIZERS: dict[str, type[Identity]] = {"identity": Identity, "gradient": Gradient, "laplacian": Laplacian}


def dense_gradient(shape: tuple[int, ...], boundary: str) -> np.ndarray:
    """`Gradient` as a matrix, for a small image."""
    size = int(np.prod(shape))
    space = Space.whole(shape, "float64", size)
    columns = Gradient(space, boundary) @ Vector(space, [np.eye(size).reshape(space.array_shape)])
    return np.vstack([block.reshape(-1, size) for block in columns.blocks])


def _plane(vector: Vector, region: Region, axis: int, index: int | None, home: int) -> Any:
    """The one plane that a block needs of its neighbour, or zero."""
    if index is None or not all(extent(region)):
        return 0
    return region_of(vector, (*region[:axis], slice(index, index + 1), *region[axis + 1 :]), home)


def _along(axis: int, start: int | None, stop: int | None) -> Region:
    return (*(slice(None),) * axis, slice(start, stop))


def _differences(block: np.ndarray, before: Any, axis: int, closes: bool) -> np.ndarray:
    length = block.shape[axis]
    result = np.empty((*block.shape[:axis], length + closes, *block.shape[axis + 1 :]), block.dtype)
    np.subtract(block[_along(axis, 1, None)], block[_along(axis, 0, -1)], out=result[_along(axis, 1, length)])
    result[_along(axis, 0, 1)] = block[_along(axis, 0, 1)] - before
    if closes:
        result[_along(axis, -1, None)] = -block[_along(axis, -1, None)]
    return result


def _divergence(block: np.ndarray, after: Any, axis: int, length: int, first_is_void: bool) -> np.ndarray:
    own = block[_along(axis, 0, length)]
    result = np.empty(own.shape, own.dtype)
    np.subtract(own[_along(axis, 0, -1)], own[_along(axis, 1, None)], out=result[_along(axis, 0, -1)])
    result[_along(axis, -1, None)] = own[_along(axis, -1, None)] - after
    if first_is_void:
        result[_along(axis, 0, 1)] = -(own[_along(axis, 1, 2)] if length > 1 else after)
    return result
