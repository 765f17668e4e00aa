"""Total-variation denoising of a filtered back-projection f, in the norm that the rays give it.

With enough views AᵀA is nearly a convolution H inside each slice, in a cone too, and FBP of A x is nearly x with a
slight blur W. So ½ ‖A x − b‖² + strength · TV(x) is least where

    H (W x − f) + strength · ∂TV(x) = 0,

which takes no projection. The alternating direction method of multipliers solves that, by turns with a 2D FFT and
with a few steps of plain denoising. It reaches only a few voxels, so it works on tiles that have a rim. The tiles
follow from the volume's shape alone, so its blocks and the workers change no value.
"""

from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np

from dtomo import recycling
from dtomo.array_types import Region
from dtomo.blocks import Space, Vector, progress
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import home_of, recut, region_of
from dtomo.blocks.space import edges_by_count, extent, slices_between
from dtomo.kernels import convolution, denoising, team
from dtomo.kernels.denoising import DUAL_X, DUAL_Y, DUAL_Z, FIELDS, HIGH, IMAGE, LOW, ROUGH
from dtomo.kernels.lane_fft import fast_length
from dtomo.operators.confined import FieldOfView
from dtomo.solvers.total_variation.denoiser import LEAST_WEIGHT

TILE = (96, 224, 224)  # the most voxels along z, y and x, without the rim
RIM = (4, 16, 16)  # with which a tile differs from an uncut volume by a hundredth of the picture's error

# These were tuned on foams of 200 to 2,048 columns, at 30 to a million photons. Twice the steps take a tenth off the
# error at 2,048 columns, and nothing at 200. Half or twice the stiffness adds up to a fifth.
STEPS = 6
DENOISING_STEPS = 5  # in each of them
STIFFNESS = 7.0  # ADMM's ρ over the least of H, where the strength could just flatten a voxel of the object's value
LEAST_STIFFNESS = 2.0

SECONDS_A_VOXEL = 1.4e-7  # with the gathering of its strips
BLUR_POWER = 3  # of the sinc. FBP's interpolation gives two, and a voxel's own width one.


@dataclass(frozen=True)
class FbpDenoiser:
    """H is `ray_density` / |ω|, for ω in cycles a unit of length."""

    voxel: tuple[float, float]  # along y and x
    pixel: float  # of the detector, at the axis
    ray_density: float
    object_value: float  # a typical one
    bounds: tuple[float, float]
    field: FieldOfView | None  # outside which the result is zero

    def __call__(self, x: Vector | None, correction: Vector, strength: float) -> Vector:
        """For f = W x + correction. Without an `x`, the correction is all of f."""
        space = correction.space
        edges = [edges_by_count(length, ceil(length / most)) for length, most in zip(space.shape, TILE, strict=True)]
        strips = replace(space, edges=(edges[0], edges[1], (0, space.shape[2])))
        blocks = []
        for strip in strips.regions:
            home = home_of(space, strip)
            wide = _with_rim(strip, space)
            images = [region_of(vector, wide, home) for vector in (correction, x) if vector is not None]
            blocks.append(lazy(self._strip, strip, wide, edges[2], strength, *images, home=home, name="denoise"))
            progress.reach_if_computed(blocks[-1], len(blocks) / len(strips.regions))
        return recut(Vector(strips, blocks), space)

    def _strip(
        self, strip: Region, wide: Region, tile_edges: tuple[int, ...], strength: float, *images: np.ndarray
    ) -> np.ndarray:
        """A row of tiles. The `images` cover the region `wide`, and like all blocks they are (y, x, z)."""
        nz, ny, nx = extent(strip)
        result = recycling.empty((ny, nx, nz))
        _, rim_y, rim_x = RIM
        first_z = strip[0].start - wide[0].start
        slices = extent(wide)[0]
        lanes = _mirrored(0, convolution.padded(slices), slices)
        rows = _mirrored(strip[1].start - wide[1].start - rim_y, fast_length(ny + 2 * rim_y), extent(wide)[1])

        def denoise(span: slice) -> None:
            if self.field and not self.field.meets(strip[1], span):
                return
            width = span.stop - span.start
            columns = _mirrored(span.start - rim_x, fast_length(width + 2 * rim_x), nx)
            tiles = [denoising.gathered(np.ascontiguousarray(image), rows, columns, lanes) for image in images]
            tile = self._tile(strength, 2 if slices == 1 else 3, *tiles)
            result[:, span] = tile[rim_y : rim_y + ny, rim_x : rim_x + width, first_z : first_z + nz]

        team.each(denoise, slices_between(tile_edges))
        if self.field:
            self.field.clear_outside(result, strip[1])
        return result

    def _tile(self, strength: float, axes: int, correction: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        H, W = self._spectra(*correction.shape[:2])
        rho = self._stiffness(strength)
        from_data = H / (H * W + rho)
        from_image = rho / (H * W + rho)

        fields = recycling.empty((FIELDS, *correction.shape))
        fields[[DUAL_Y, DUAL_X, DUAL_Z]] = 0
        fields[LOW, 0], fields[HIGH, 0] = self.bounds
        image = fields[IMAGE]
        rough = fields[ROUGH]  # the image that fits the data, plus the multiplier
        image[:] = correction if x is None else x
        rough[:] = image
        data = correction
        if x is not None:
            convolution.convolve(x, W)
            data += x
        convolution.convolve(data, from_data)

        rates = np.full(DENOISING_STEPS, 1 / (4 * axes), np.float32)
        weight = np.float32(max(strength / rho, LEAST_WEIGHT))
        for _ in range(STEPS):
            denoising.reflect(fields)
            convolution.convolve(image, from_image)
            denoising.add_two(rough.ravel(), image.ravel(), data.ravel())
            denoising.denoise(fields, rates, weight, True)
        return image

    def _stiffness(self, strength: float) -> float:
        """Stronger smoothing reaches further, and a few steps of denoising keep up with it only under a larger ρ."""
        least_of_H = self.ray_density / float(np.hypot(0.5 / self.voxel[0], 0.5 / self.voxel[1]))
        smoothing = strength / least_of_H / self.object_value if self.object_value else 0.0
        return least_of_H * max(LEAST_STIFFNESS, STIFFNESS * smoothing**0.5)

    def _spectra(self, ny: int, nx: int) -> tuple[np.ndarray, np.ndarray]:
        """H and W, as (y, x)."""
        voxel_y, voxel_x = self.voxel
        along_y = np.fft.fftfreq(ny, voxel_y)[:, None]
        along_x = np.fft.fftfreq(nx, voxel_x)[None, :]
        H = self.ray_density / np.maximum(np.hypot(along_y, along_x), along_x[0, 1] / 20)  # finite for the mean

        def blur(frequency: np.ndarray, voxel: float) -> np.ndarray:
            return np.sinc(np.minimum(abs(frequency) * max(voxel, self.pixel), 1)) ** BLUR_POWER

        return H, blur(along_y, voxel_y) * blur(along_x, voxel_x)


def tile_bytes(shape: tuple[int, ...]) -> int:
    """What a thread holds while it denoises a volume of this shape."""
    sides = (min(length, most) + 2 * rim for length, most, rim in zip(shape, TILE, RIM, strict=True))
    return (FIELDS + 1) * 4 * prod(sides)  # the two bounds take only a row each, and three images lie beside the fields


def _with_rim(region: Region, space: Space) -> Region:
    return tuple(
        slice(max(0, span.start - rim), min(length, span.stop + rim))
        for span, rim, length in zip(region, RIM, space.shape, strict=True)
    )


def _mirrored(first: int, count: int, length: int) -> np.ndarray:
    """`count` positions from `first` on, of which those beyond an end of `length` turn back."""
    positions = np.arange(first, first + count) % (2 * length)
    return np.minimum(positions, 2 * length - 1 - positions)
