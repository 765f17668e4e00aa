"""The sizes that the pilot thinks in: the object's values, and what the noise of a ray does to a voxel."""

import numpy as np

from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.solvers.row_filter import rows_a_slice

# For a uniform disc, (∫ b²)² / (∫ b)³ over a projection b is its value times this.
MOMENTS_OF_A_DISC = 256 / (9 * np.pi**3)


def object_value(excerpt: Excerpt) -> float:
    """That of the uniform disc whose shadow is as deep and as wide as the object's."""
    geometry = excerpt.geometry
    pixel = geometry.pixel_size / geometry.magnification
    mass = abs(excerpt.sinogram).sum(axis=2, dtype=np.float64).mean()
    squares = np.square(excerpt.sinogram, dtype=np.float64).sum(axis=2).mean()
    if not mass:
        return 0.0
    return float(squares**2 / mass**3 / pixel / MOMENTS_OF_A_DISC)


def noise_after_fbp(excerpt: Excerpt, ray_noise: float) -> float:
    """In a voxel of a pixel's size, with the ramp and linear interpolation."""
    geometry = excerpt.geometry
    pixel = geometry.pixel_size / geometry.magnification
    return float(0.67 * ray_noise / pixel / np.sqrt(geometry.views))


def noise_after_transpose(excerpt: Excerpt, ray_noise: float) -> float:
    """What Aᵀ carries into a voxel."""
    geometry = excerpt.geometry
    _, voxel_y, voxel_x = excerpt.grid.voxel
    return float(ray_noise * np.sqrt(geometry.views * voxel_y * voxel_x * rows_a_slice(geometry, excerpt.grid)))
