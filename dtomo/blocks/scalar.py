"""Lazy small values: the only things that a driver ever sees."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from dtomo.blocks.nodes import lazy


class Scalar:
    """A float64 number, one number for each system, or a small array such as a projected matrix.

    `value` is a node until an executor has evaluated it.
    """

    __slots__ = ("value",)
    __array_ufunc__ = None  # makes NumPy's numbers defer to the methods below

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> "Scalar":
        """`function` of the values of Scalars, and of constants."""
        return Scalar(lazy(function, *(a.value if type(a) is Scalar else a for a in arguments), small=True))

    def _with(self, function: Callable[..., Any], other: Any) -> Any:
        return NotImplemented if hasattr(other, "blocks") else Scalar.of(function, self, other)

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self._with(operator.add, other)

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self._with(operator.sub, other)

    def __mul__(self, other: Any) -> Any:
        return self._with(operator.mul, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        """Division in which a zero denominator gives zero: a step with nowhere to go has no length."""
        return self._with(ratio, other)

    def __rtruediv__(self, other: float) -> "Scalar":
        return Scalar.of(ratio, other, self)

    def __neg__(self) -> "Scalar":
        return Scalar.of(operator.neg, self)

    def __getitem__(self, index: Any) -> "Scalar":
        return Scalar.of(operator.getitem, self, index)

    def sqrt(self) -> "Scalar":
        return Scalar.of(np.sqrt, self)

    def maximum(self, other: "Scalar | float") -> "Scalar":
        return Scalar.of(np.maximum, self, other)


def ratio(numerator: Any, denominator: Any) -> Any:
    """numerator / denominator, and zero where the denominator is zero."""
    if not isinstance(denominator, np.ndarray):
        return numerator / denominator if denominator else numerator * 0.0
    nonzero = denominator != 0
    return np.where(nonzero, numerator / np.where(nonzero, denominator, 1), 0)
