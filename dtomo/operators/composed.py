"""Operators made of others: rows weighted, one put on another's images, and one stacked under another."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from dtomo.blocks import Space, SpaceOrStack, StackedSpace, Vector
from dtomo.blocks.regions import converted, reshape
from dtomo.blocks.space import parts_of
from dtomo.operators.confined import Confined
from dtomo.operators.linear_operator import Operator, Restriction, Wrapping
from dtomo.operators.projector import Projector


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(Wrapping):
    """diag(scale) · inner. A scale of zero takes a ray out."""

    scale: Vector

    def forward(self, x: Vector) -> Vector:
        return self.inner.forward(x) * self.scale

    def back(self, y: Vector) -> Vector:
        return self.inner.back(y * self.scale)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return self  # the weights were loaded for one set of lanes

    def entrywise(self, power: int) -> Operator:
        return Weighted(self.inner.entrywise(power), self.scale).reweighted(power)

    def reweighted(self, power: int) -> Operator:
        return Weighted(self.inner, self.scale.map(partial(_raised, power=power)))

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        inner, restrict = self.inner.subset(index, count)
        return Weighted(inner, restrict(self.scale)), restrict

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.inner.image_shape

    def as_sinogram(self, y: Vector) -> Vector | None:
        return self.inner.as_sinogram(y)

    def __repr__(self) -> str:
        return f"<weighted {repr(self.inner).strip('<>')}>"


def projector_in(A: Operator) -> Projector | None:
    """The projector that `A` is, or that it weights or confines."""
    while isinstance(A, Weighted | Confined):
        A = A.inner
    return A if isinstance(A, Projector) else None


def _raised(scale: np.ndarray, power: int) -> np.ndarray:
    return np.where(scale != 0, abs(scale) ** power, 0)  # 0 ** 0 is one, and would bring a ray back


@dataclass(frozen=True, eq=False, repr=False)
class OnImages(Operator):
    """`inner` for the images in `space`, however it numbers and cuts its own unknowns."""

    inner: Operator
    space: Space

    @property
    def domain(self) -> Space:
        return self.space

    @property
    def range(self) -> Space:
        return self.inner.range

    def forward(self, x: Vector) -> Vector:
        return self.inner.forward(converted(x, self.inner.domain))

    def back(self, y: Vector[SpaceOrStack]) -> Vector:
        rows = Vector(self.range, y.blocks)  # `y` may be a stack of one part
        return converted(self.inner.back(rows), self.space)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        space = replace(self.space, systems=systems, dtype=dtype or self.space.dtype)
        return replace(self, inner=self.inner.for_systems(systems, dtype), space=space)


@dataclass(frozen=True, eq=False, repr=False)
class Stacked(Operator[StackedSpace]):
    """[upper; weight · lower], where `lower` acts on the image."""

    upper: Operator
    lower: Operator[SpaceOrStack]
    weight: float

    @property
    def domain(self) -> Space:
        return self.upper.domain

    @cached_property
    def range(self) -> StackedSpace:
        return StackedSpace((self.upper.range, *parts_of(self.lower.range)))

    def forward(self, x: Vector) -> Vector[StackedSpace]:
        data = self.upper.forward(x)
        penalty = self.lower.forward(self.upper.as_image(x)) * self.weight
        return Vector.stack(data, penalty)

    def back(self, y: Vector[StackedSpace]) -> Vector:
        data, *penalties = y.unstack()
        from_data = self.upper.back(data)
        from_penalty = self.lower.back(Vector.stack(*penalties))
        return from_data + reshape(from_penalty, self.domain) * self.weight

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, upper=self.upper.for_systems(systems, dtype), lower=self.lower.for_systems(systems, dtype))

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.upper.image_shape

    def __repr__(self) -> str:
        return f"<{repr(self.upper).strip('<>')}, regularised>"
