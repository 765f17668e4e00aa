"""The blocked vector, and where it lives. Arithmetic only describes work; an executor evaluates it."""

from dtomo.blocks.scalar import Scalar, ratio
from dtomo.blocks.space import Space, StackedSpace
from dtomo.blocks.vector import Vector

__all__ = ["Scalar", "Space", "StackedSpace", "Vector", "ratio"]
