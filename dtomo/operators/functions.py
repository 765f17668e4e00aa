"""An operator that is only a pair of functions, such as SciPy's `LinearOperator`. It is one block."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.operators.linear_operator import Operator


class LinearOperatorLike(Protocol):
    """The part of SciPy's `LinearOperator` that is used."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> DTypeLike: ...

    def matvec(self, x: np.ndarray, /) -> ArrayLike: ...

    def rmatvec(self, y: np.ndarray, /) -> ArrayLike: ...


@dataclass(frozen=True, eq=False, repr=False)
class Functions(Operator):
    inner: LinearOperatorLike
    vector_dtype: str
    systems: int | None = None

    @cached_property
    def domain(self) -> Space:
        return Space.uncut((int(self.inner.shape[1]),), self.vector_dtype, self.systems)

    @cached_property
    def range(self) -> Space:
        return Space.uncut((int(self.inner.shape[0]),), self.vector_dtype, self.systems)

    def forward(self, x: Vector) -> Vector:
        block = lazy(_apply, x.blocks[0], self.inner, "matvec", name="multiply")
        return Vector(self.range, [block])

    def back(self, y: Vector) -> Vector:
        block = lazy(_apply, y.blocks[0], self.inner, "rmatvec", name="multiply_transposed")
        return Vector(self.domain, [block])

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems, vector_dtype=dtype or self.vector_dtype)

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<{rows}×{columns} LinearOperator>"


def _apply(block: np.ndarray, inner: LinearOperatorLike, method: str) -> np.ndarray:
    """One call of `inner`'s method for each system."""
    product = getattr(inner, method)
    results = []
    try:
        for column in block.reshape(len(block), -1).T:
            # Copies, because a user's function may change its argument or hand out a buffer that it reuses.
            results.append(np.array(product(column.copy()), block.dtype))
    except NotImplementedError as error:
        raise DtomoError("The LinearOperator has no rmatvec. Give it one, or use method='gmres'.") from error
    if block.ndim == 1:
        return results[0]
    return np.stack(results, axis=1)
