"""The sizes that the pilot thinks in: the object's values, and what the noise of a ray does to a voxel."""

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.solvers.total_variation.row_filter import rows_a_slice

# For a uniform disc, (∫ b²)² / (∫ b)³ over a projection b is its value times this.
MOMENTS_OF_A_DISC = 256 / (9 * np.pi**3)

LEAST_MATERIAL = 0.1  # of the object's value. Air does not count, since x ≥ 0 calms it at any strength.
EVEN_SHARE = 0.1  # of the material
UNSEEN_GRAIN = 1 / 256  # of the object's value: one grey level. To chase less, as exact data would, blurs the object.
# Hann's window leaves this share of the grain of white noise, or of aliases. A smaller value lets aliases pass for
# texture. At 1, TV erred up to 1.8 times as much as FBP on discs with a fine texture.
NOISE_LEFT_BY_HANN = 0.2


def object_value(excerpt: Excerpt) -> float:
    """That of the uniform disc whose shadow is as deep and as wide as the object's."""
    geometry = excerpt.geometry
    pixel = geometry.pixel_size / geometry.magnification
    mass = abs(excerpt.sinogram).sum(axis=2, dtype=np.float64).mean()
    squares = np.square(excerpt.sinogram, dtype=np.float64).sum(axis=2).mean()
    if not mass:
        return 0.0
    return float(squares**2 / mass**3 / pixel / MOMENTS_OF_A_DISC)


def noise_after_transpose(excerpt: Excerpt, ray_noise: float) -> float:
    """What Aᵀ carries into a voxel."""
    geometry = excerpt.geometry
    _, voxel_y, voxel_x = excerpt.grid.voxel
    return float(ray_noise * np.sqrt(geometry.views * voxel_y * voxel_x * rows_a_slice(geometry, excerpt.grid)))


class Grain:
    """How much single voxels stand out from their neighbours, where an FBP shows the material to be most even."""

    def __init__(self, fbp: Vector, hann_fbp: Vector, value: float) -> None:
        from scipy import ndimage

        smooth = ndimage.gaussian_filter(_middle_slice(fbp), 1.0)
        lowest = ndimage.minimum_filter(smooth, 5)
        unevenness = ndimage.maximum_filter(smooth, 5) - lowest
        self.is_even = lowest > LEAST_MATERIAL * value
        if self.is_even.any():
            self.is_even &= unevenness <= np.quantile(unevenness[self.is_even], EVEN_SHARE)
        self.allowed = max(_allowed_grain(self.of(fbp), self.of(hann_fbp)), UNSEEN_GRAIN * value)

    def of(self, x: Vector) -> float:
        from scipy import ndimage

        if not self.is_even.any():
            return 0.0
        image = _middle_slice(x)
        return float((image - ndimage.uniform_filter(image, 3))[self.is_even].std())


def _allowed_grain(with_the_ramp: float, with_hann: float) -> float:
    """From the grain of two FBPs. Hann's is the bar, since other rows can hold twice the aliases of the trial's.

    Where the window leaves more than it would of noise, the material has a texture of its own, which must stay.
    """
    if not with_the_ramp:
        return 0.0
    share_left = with_hann / with_the_ramp
    return with_hann * max(1.0, share_left / NOISE_LEFT_BY_HANN)


def _middle_slice(x: Vector) -> np.ndarray:
    return Immediate().to_numpy(x)[x.space.shape[0] // 2]
