"""The blocked vector, and where it lives. Arithmetic only describes work; an executor evaluates it."""

from dtomo.blocks.scalar import Scalar, ratio
from dtomo.blocks.space import Space, SpaceOrStack, StackedSpace
from dtomo.blocks.traversal import Evaluate
from dtomo.blocks.vector import Bounds, Vector

__all__ = ["Bounds", "Evaluate", "Scalar", "Space", "SpaceOrStack", "StackedSpace", "Vector", "ratio"]
