"""A Krylov solve of a whole volume that holds one slab at a time, where the slabs are independent.

Golub and Kahan's process turns a slab's problem into a tiny bidiagonal one: A V = U B, and b = β U e₁. U and V have
orthonormal columns, so a Krylov method takes the same steps on the slabs' B together as on the whole A, and meets the
same residual norms. Its solution y says how to add up each slab's vectors: x = V y. Those were not kept, so a second
pass makes them again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dtomo.blocks import Evaluate, Scalar, Space, Vector
from dtomo.blocks.vector import entrywise
from dtomo.operators import Operator


class Column(NamedTuple):
    """One step of the process: β u = A v₋₁ − α₋₁ u₋₁, and then α v = Aᵀ u − β v₋₁."""

    beta: float
    alpha: float
    v: Vector


def bidiagonalise(A: Operator, residual: Vector, evaluate: Evaluate) -> Iterator[Column]:
    u = residual
    v = None
    del residual  # which would else be held to the end
    while True:
        u, beta = _normalised(u, evaluate)
        v, alpha = _normalised(A.T @ u if v is None else A.T @ u - beta * v, evaluate)
        yield Column(beta, alpha, v)
        u = A @ v - alpha * u


def _normalised(vector: Vector, evaluate: Evaluate) -> tuple[Vector, float]:
    """The norm is rounded first, so that B holds the very number that the vector was divided by."""
    norm = Scalar.of(np.float32, vector.norm())
    unit, norm = evaluate((vector.map(_divided, norm), norm))
    return unit, float(norm.value)


def _divided(block: np.ndarray, norm: np.float32) -> np.ndarray:
    if not norm:  # a slab of nothing at all
        return block
    return entrywise(block, np.divide, np.asarray(norm))


@dataclass(frozen=True, eq=False, repr=False)
class Bidiagonals(Operator):
    """The slabs' B, one after another along the diagonal. The arrays are (slab, step), and so are its vectors."""

    alphas: np.ndarray
    betas: np.ndarray

    @cached_property
    def domain(self) -> Space:
        return Space.uncut(self.alphas.shape)

    @property
    def range(self) -> Space:
        return self.domain

    def forward(self, x: Vector) -> Vector:
        return x.map(_times, self.alphas, self.betas)

    def back(self, y: Vector) -> Vector:
        return y.map(_transpose_times, self.alphas, self.betas)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return self

    @classmethod
    def of(cls, alphas: Sequence[Sequence[float]], betas: Sequence[Sequence[float]]) -> Self:
        return cls(np.array(alphas, np.float32), np.array(betas, np.float32))

    @property
    def data(self) -> Vector:
        """β e₁ for each slab."""
        first = np.zeros_like(self.betas)
        first[:, 0] = self.betas[:, 0]
        return Vector(self.range, [first])


def _times(x: np.ndarray, alphas: np.ndarray, betas: np.ndarray) -> np.ndarray:
    y = alphas * x
    y[:, 1:] += betas[:, 1:] * x[:, :-1]
    return y


def _transpose_times(y: np.ndarray, alphas: np.ndarray, betas: np.ndarray) -> np.ndarray:
    x = alphas * y
    x[:, :-1] += betas[:, 1:] * y[:, 1:]
    return x
