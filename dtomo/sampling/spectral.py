"""The inverse of a blur's precision matrix by a fast transform: exact where one diagonalises it, and else close."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.operators.blur import Blur
from dtomo.sampling.model import Model, Precision


@dataclass(frozen=True)
class Spectra:
    """Eigenvalues of AᵀA and of DᵀD on a grid of `sides`, which is the image's or a larger one."""

    blur: np.ndarray
    laplacian: np.ndarray
    sides: tuple[int, ...]
    by_cosines: bool
    is_exact: bool

    @classmethod
    def of(cls, model: Model) -> "Spectra | None":
        A = model.A
        if not isinstance(A, Blur):
            return None
        psf, axes = A.psf, range(A.psf.ndim)
        by_cosines = A.boundary == "neumann"
        is_symmetric = all(psf.shape[a] % 2 and np.allclose(psf, np.flip(psf, a), rtol=1e-12, atol=0) for a in axes)
        is_exact = A.boundary == model.D.boundary and (A.boundary == "periodic" or (by_cosines and is_symmetric))
        # Mirrored images have twice the period. Zeros need room, so that the circulant does not wrap round.
        sides = tuple(n + width * (A.boundary == "dirichlet") for n, width in zip(A.sides, psf.shape, strict=True))
        periods = [2 * n if by_cosines else n for n in sides]
        wrapped = np.zeros(periods)
        np.add.at(wrapped, np.ix_(*((np.arange(w) - w // 2) % p for w, p in zip(psf.shape, periods, strict=True))), psf)
        blur = abs(np.fft.fftn(wrapped))[tuple(slice(n) for n in sides)] ** 2
        waves = (
            (2 - 2 * np.cos(2 * np.pi * np.arange(n) / p)) * (a in model.D.axes)
            for a, n, p in zip(axes, sides, periods, strict=True)
        )
        laplacian = reduce(np.add.outer, waves)
        return cls(
            blur, laplacian if is_exact else np.maximum(laplacian, 1 / max(sides) ** 2), sides, by_cosines, is_exact
        )


@dataclass(frozen=True, eq=False, repr=False)
class SpectralInverse(Precision):
    spectra: Spectra

    def forward(self, x: Vector) -> Vector:
        return x.map(_divide, self.model.A.image_shape, self.spectra, self.noise, self.prior, name="transform")


def _divide(block: np.ndarray, shape: tuple[int, ...], spectra: Spectra, noise: Any, prior: Any) -> np.ndarray:
    from scipy import fft

    images, axes = block.reshape(*shape, -1), tuple(range(len(shape)))
    eigenvalues = spectra.blur[..., None] * noise + spectra.laplacian[..., None] * prior
    if spectra.by_cosines:
        solved = fft.idctn(fft.dctn(images, axes=axes, norm="ortho") / eigenvalues, axes=axes, norm="ortho")
    else:
        half = eigenvalues[..., : spectra.sides[-1] // 2 + 1, :]
        padded = fft.irfftn(fft.rfftn(images, spectra.sides, axes) / half, spectra.sides, axes)
        solved = padded[tuple(map(slice, shape))]
    return solved.astype(block.dtype).reshape(block.shape)
