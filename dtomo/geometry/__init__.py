"""Where rays go."""

from dtomo.geometry.circular import CircularGeometry, ConeBeam, ParallelBeam
from dtomo.geometry.grid import Grid
from dtomo.geometry.vectors import VectorGeometry

Geometry = CircularGeometry | VectorGeometry

__all__ = ["CircularGeometry", "ConeBeam", "Geometry", "Grid", "ParallelBeam", "VectorGeometry"]
