"""Orthonormal bases of blocked vectors. However long a basis is, working against it takes a fixed number of sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.vector import inner_product

Basis = tuple[Vector, ...]
ROWS_AT_ONCE = 1 << 18


def coefficients(w: Vector, basis: Sequence[Vector]) -> Scalar:
    """The inner products of w with all of the basis, in one sum over the blocks."""
    return w.reduce(_inner_products, w.space.systems, *basis)


def combined(start: Vector, weights: Scalar, basis: Sequence[Vector]) -> Vector:
    """start + Σ weights[i] · basis[i]."""
    return start.map(_combination, weights, *basis) if basis else start


def orthonormalised(w: Vector, basis: Sequence[Vector], passes: int = 2) -> tuple[Vector, Scalar]:
    """A unit vector q and the column h with w = [basis, q] h. Where w lies in the span already, q is zero.

    Classical Gram-Schmidt run twice is as accurate as the modified kind, which needs a sum for each basis vector.
    """
    length, along = w.norm(), None
    for _ in range(passes if basis else 0):
        part = coefficients(w, basis)
        w, along = combined(w, -part, basis), part if along is None else along + part
    column = Scalar.of(_column, along, w.norm(), length, float(np.finfo(w.space.dtype).eps))
    return w / column[-1], column


def orthonormal_basis(vectors: Sequence[Vector]) -> Basis:
    """One vector for each of `vectors`, which is zero if that adds no direction."""
    basis: Basis = ()
    for vector in vectors:
        basis += (orthonormalised(vector, basis)[0],)
    return basis


@dataclass(frozen=True)
class Remainders:
    """What is left of some vectors outside a growing basis: vectors = basis · inside + left."""

    left: Basis
    inside: tuple[Scalar, ...] = ()  # a row for each basis vector

    def without(self, q: Vector) -> "Remainders":
        if not self.left:
            return self
        row = coefficients(q, self.left)
        return Remainders(tuple(v - q * row[i] for i, v in enumerate(self.left)), (*self.inside, row))

    def triangle(self) -> Scalar:
        """R of the QR factorisation of `left`, from the blocks' own. Their Gram matrix would lose half the digits."""
        first, *others = self.left
        return first.reduce(_block_triangle, first.space.systems, *others, combine=_joint_triangle)


def _inner_products(block: np.ndarray, systems: int | None, *basis: np.ndarray) -> np.ndarray:
    return np.array([inner_product(block, other, systems) for other in basis])


def _combination(block: np.ndarray, weights: np.ndarray, *basis: np.ndarray) -> np.ndarray:
    total = block.copy()
    for weight, other in zip(np.asarray(weights, block.dtype), basis, strict=True):
        total += weight * other
    return total


def _column(along: Any, norm: Any, length: Any, eps: float) -> np.ndarray:
    last = np.where(norm > 30 * eps * length, norm, 0.0)[None]
    return last if along is None else np.concatenate([along, last])


def _block_triangle(block: np.ndarray, systems: int | None, *others: np.ndarray) -> np.ndarray:
    columns = [b.reshape(-1, systems or 1).T for b in (block, *others)]
    triangle: Any = np.zeros((systems or 1, len(columns), len(columns)))
    for first in range(0, columns[0].shape[1], ROWS_AT_ONCE):
        rows = np.stack([column[:, first : first + ROWS_AT_ONCE] for column in columns], axis=-1)
        triangle = np.linalg.qr(np.concatenate([triangle, rows], axis=1), mode="r")
    return triangle


def _joint_triangle(*triangles: np.ndarray) -> Any:
    """Of shape (system, row, column), with a system axis even if there is only one."""
    return np.linalg.qr(np.concatenate(triangles, axis=1), mode="r")
