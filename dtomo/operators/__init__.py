"""A as a grid of blocks, computed from a geometry or stored. Both kinds look the same to a solver."""

from dtomo.operators.linear_operator import Operator
from dtomo.operators.sweeps import Sweep

__all__ = ["Operator", "Sweep"]
