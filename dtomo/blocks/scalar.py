"""Lazy small values: the only things that a driver ever sees."""

import operator
from collections.abc import Callable
from types import EllipsisType
from typing import Any, final, overload

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks.nodes import lazy

AxisIndex = int | slice | EllipsisType | np.ndarray | None


@final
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
        values = [argument.value if type(argument) is Scalar else argument for argument in arguments]
        return Scalar(lazy(function, *values, small=True))

    def _with(self, function: Callable[..., PerSystem], other: "Scalar | PerSystem") -> "Scalar":
        if hasattr(other, "blocks"):  # a Vector: Python then asks it, so that Scalar * Vector is a Vector
            return NotImplemented
        return Scalar.of(function, self, other)

    def __add__(self, other: "Scalar | PerSystem") -> "Scalar":
        return self._with(operator.add, other)

    __radd__ = __add__

    def __sub__(self, other: "Scalar | PerSystem") -> "Scalar":
        return self._with(operator.sub, other)

    def __mul__(self, other: "Scalar | PerSystem") -> "Scalar":
        return self._with(operator.mul, other)

    __rmul__ = __mul__

    def __truediv__(self, other: "Scalar | PerSystem") -> "Scalar":
        """Division in which a zero denominator gives zero: a step with nowhere to go has no length."""
        return self._with(ratio, other)

    def __rtruediv__(self, other: PerSystem) -> "Scalar":
        return Scalar.of(ratio, other, self)

    def __neg__(self) -> "Scalar":
        return Scalar.of(operator.neg, self)

    def __getitem__(self, index: str | AxisIndex | tuple[AxisIndex, ...]) -> "Scalar":
        """Part of an array, or an item of a dictionary."""
        return Scalar.of(operator.getitem, self, index)

    def sqrt(self) -> "Scalar":
        return Scalar.of(np.sqrt, self)

    def maximum(self, other: "Scalar | PerSystem") -> "Scalar":
        return Scalar.of(np.maximum, self, other)


@overload
def ratio(numerator: PerSystem, denominator: np.ndarray) -> np.ndarray: ...
@overload
def ratio(numerator: np.ndarray, denominator: PerSystem) -> np.ndarray: ...
@overload
def ratio(numerator: float, denominator: float) -> float: ...
def ratio(numerator: PerSystem, denominator: PerSystem) -> PerSystem:
    """numerator / denominator, and zero where the denominator is zero."""
    if isinstance(denominator, np.ndarray):
        nonzero = denominator != 0
        return np.where(nonzero, numerator / np.where(nonzero, denominator, 1), 0)
    if denominator:
        return numerator / denominator
    return numerator * 0.0  # a zero of the numerator's shape
