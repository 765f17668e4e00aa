"""The inverse of a blur's precision matrix by a fast transform: exact where one diagonalises it, and else close."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Vector
from dtomo.operators.blur import Blur
from dtomo.sampling.model import Model, Precision


@dataclass(frozen=True)
class Spectra:
    """Eigenvalues of AᵀA and of DᵀD on a grid of `sides`, which is the image's or a larger one."""

    blur: np.ndarray
    laplacian: np.ndarray
    sides: tuple[int, ...]
    by_cosines: bool  # the transform is the DCT, and not the FFT
    is_exact: bool

    @classmethod
    def of(cls, model: Model) -> "Spectra | None":
        """None unless the model is a blur."""
        A = model.A
        if not isinstance(A, Blur):
            return None
        by_cosines = A.boundary == "neumann"
        is_diagonalised = A.boundary == "periodic" or (by_cosines and _is_symmetric(A.psf))
        is_exact = is_diagonalised and A.boundary == model.D.boundary

        sides = tuple(A.sides)
        if A.boundary == "dirichlet":  # zeros need room, so that the circulant does not wrap round
            sides = tuple(side + width for side, width in zip(sides, A.psf.shape, strict=True))
        periods = sides
        if by_cosines:  # mirrored images have twice the period
            periods = tuple(2 * side for side in sides)

        blur = _blur_eigenvalues(A.psf, sides, periods)
        laplacian = _laplacian_eigenvalues(model.D.axes, sides, periods)
        if not is_exact:  # a preconditioner must stay finite at the frequencies that D does not see
            laplacian = np.maximum(laplacian, 1 / max(sides) ** 2)
        return cls(blur, laplacian, sides, by_cosines, is_exact)


def _is_symmetric(psf: np.ndarray) -> bool:
    """About a middle pixel, along each axis."""
    if any(width % 2 == 0 for width in psf.shape):
        return False
    return all(np.allclose(psf, np.flip(psf, axis), rtol=1e-12, atol=0) for axis in range(psf.ndim))


def _blur_eigenvalues(psf: np.ndarray, sides: tuple[int, ...], periods: tuple[int, ...]) -> np.ndarray:
    # The circulant's first column is the point spread function, with its middle moved to index zero.
    indices = [(np.arange(width) - width // 2) % period for width, period in zip(psf.shape, periods, strict=True)]
    first_column = np.zeros(periods)
    np.add.at(first_column, np.ix_(*indices), psf)
    frequencies = tuple(slice(side) for side in sides)
    return abs(np.fft.fftn(first_column))[frequencies] ** 2


def _laplacian_eigenvalues(axes: Collection[int], sides: tuple[int, ...], periods: tuple[int, ...]) -> np.ndarray:
    """`axes` are those along which D takes differences."""
    by_axis = []
    for axis, (side, period) in enumerate(zip(sides, periods, strict=True)):
        if axis in axes:
            by_axis.append(2 - 2 * np.cos(2 * np.pi * np.arange(side) / period))
        else:
            by_axis.append(np.zeros(side))
    return reduce(np.add.outer, by_axis)


@dataclass(frozen=True, eq=False, repr=False)
class SpectralInverse(Precision):
    """(λ AᵀA + δ DᵀD)⁻¹, or near to it."""

    spectra: Spectra

    def forward(self, x: Vector) -> Vector:
        return x.map(_divide, self.model.A.image_shape, self.spectra, self.noise, self.prior, name="transform")


def _divide(
    block: np.ndarray, shape: tuple[int, ...], spectra: Spectra, noise: PerSystem, prior: PerSystem
) -> np.ndarray:
    from scipy import fft

    images = block.reshape(*shape, -1)  # with the systems last
    axes = tuple(range(len(shape)))
    eigenvalues = spectra.blur[..., None] * noise + spectra.laplacian[..., None] * prior
    if spectra.by_cosines:
        divided = fft.dctn(images, axes=axes, norm="ortho") / eigenvalues
        solved = fft.idctn(divided, axes=axes, norm="ortho")
    else:
        # The transform of real values keeps only half the frequencies of the last axis.
        kept_eigenvalues = eigenvalues[..., : spectra.sides[-1] // 2 + 1, :]
        divided = fft.rfftn(images, spectra.sides, axes) / kept_eigenvalues
        padded = fft.irfftn(divided, spectra.sides, axes)
        solved = padded[tuple(slice(side) for side in shape)]
    return solved.astype(block.dtype).reshape(block.shape)
