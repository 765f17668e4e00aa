"""Orthonormal bases of blocked vectors. However long a basis is, working against it takes a fixed number of sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.blocks.vector import inner_product

Basis = tuple[Vector, ...]

ROWS_AT_ONCE = 1 << 18  # of a block, in one QR factorisation, which copies them
ROUNDING = 30  # times ε: what is left of a vector is noise if it is a smaller share of it than this


def coefficients(w: Vector, basis: Sequence[Vector]) -> Scalar:
    """The inner products of w with all of the basis, in one sum over the blocks."""
    return w.reduce(_inner_products, w.space.systems, *basis)


def combined(start: Vector, weights: Scalar, basis: Sequence[Vector]) -> Vector:
    """start + Σ weights[i] · basis[i]."""
    if not basis:
        return start
    return start.map(_combination, weights, *basis)


def orthonormalised(w: Vector, basis: Sequence[Vector], passes: int = 2) -> tuple[Vector, Scalar]:
    """A unit vector q and the column h with w = [basis, q] h. Where w lies in the span already, q is zero.

    Classical Gram-Schmidt run twice is as accurate as the modified kind, which needs a sum for each basis vector.
    """
    norm_before = w.norm()
    along_basis = None
    if basis:
        for _ in range(passes):
            part = coefficients(w, basis)
            w = combined(w, -part, basis)
            along_basis = part if along_basis is None else along_basis + part
    eps = float(np.finfo(w.space.dtype).eps)
    column = Scalar.of(_column, along_basis, w.norm(), norm_before, eps)
    return w / column[-1], column  # to divide by a Scalar that is zero gives zero


def orthonormal_basis(vectors: Sequence[Vector]) -> Basis:
    """One vector for each of `vectors`, which is zero if that adds no direction."""
    basis: Basis = ()
    for vector in vectors:
        q, _ = orthonormalised(vector, basis)
        basis = (*basis, q)
    return basis


@dataclass(frozen=True)
class Remainders:
    """What is left of some vectors outside a growing basis: vectors = basis · inside + left."""

    left: Basis
    inside: tuple[Scalar, ...] = ()  # a row for each basis vector

    def without(self, q: Vector) -> "Remainders":
        """After the basis has gained `q`."""
        if not self.left:
            return self
        row = coefficients(q, self.left)
        left = tuple(vector - q * row[index] for index, vector in enumerate(self.left))
        return Remainders(left, (*self.inside, row))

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


def _column(along_basis: np.ndarray | None, norm_after: PerSystem, norm_before: PerSystem, eps: float) -> np.ndarray:
    is_new_direction = norm_after > ROUNDING * eps * norm_before
    last_entry = np.where(is_new_direction, norm_after, 0.0)[None]
    if along_basis is None:
        return last_entry
    return np.concatenate([along_basis, last_entry])


def _block_triangle(block: np.ndarray, systems: int | None, *others: np.ndarray) -> np.ndarray:
    """R for the matrix whose columns are the blocks, for each system."""
    count = systems or 1
    columns = [values.reshape(-1, count).T for values in (block, *others)]  # each is (system, row)
    triangle = np.zeros((count, len(columns), len(columns)))
    for first in range(0, columns[0].shape[1], ROWS_AT_ONCE):
        rows = np.stack([column[:, first : first + ROWS_AT_ONCE] for column in columns], axis=-1)
        triangle = _joint_triangle(triangle, rows)
    return triangle


def _joint_triangle(*parts: np.ndarray) -> np.ndarray:
    """R for the parts, one under the other. All are (system, row, column), even if there is only one system."""
    stacked = np.concatenate(parts, axis=1)
    return np.asarray(np.linalg.qr(stacked, mode="r"))
