"""An operator that is only a pair of functions, such as SciPy's `LinearOperator`. It is one block."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.errors import DtomoError
from dtomo.operators.linear_operator import Operator


@dataclass(frozen=True, eq=False, repr=False)
class Functions(Operator):
    inner: Any
    vector_dtype: str
    systems: int | None = None

    @cached_property
    def domain(self) -> Space:
        return Space.whole((int(self.inner.shape[1]),), self.vector_dtype, self.systems)

    @cached_property
    def range(self) -> Space:
        return Space.whole((int(self.inner.shape[0]),), self.vector_dtype, self.systems)

    def forward(self, x: Vector) -> Vector:
        return Vector(self.range, [lazy(_apply, x.blocks[0], self.inner, "matvec", name="multiply")])

    def back(self, y: Vector) -> Vector:
        return Vector(self.domain, [lazy(_apply, y.blocks[0], self.inner, "rmatvec", name="multiply_transposed")])

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems, vector_dtype=dtype or self.vector_dtype)

    def __repr__(self) -> str:
        return f"<{self.shape[0]}×{self.shape[1]} LinearOperator>"


def _apply(block: np.ndarray, inner: Any, product: str) -> np.ndarray:
    try:
        # Copies, because a user's function may change its argument or hand out a buffer that it reuses.
        columns = [np.array(getattr(inner, product)(c.copy()), block.dtype) for c in block.reshape(len(block), -1).T]
    except NotImplementedError as error:
        raise DtomoError("The LinearOperator has no rmatvec. Give it one, or use method='gmres'.") from error
    return columns[0] if block.ndim == 1 else np.stack(columns, axis=1)
