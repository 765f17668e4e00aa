"""Convolution with a point spread function, by FFT, as one block. The boundary says what lies outside the image."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Any, Self

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import reshape, reshaped_space
from dtomo.kernels.sparse import Rows
from dtomo.operators.linear_operator import Operator, Restriction
from dtomo.operators.matrix import Matrix
from dtomo.operators.sweeps import Sweep
from dtomo.operators.tiles import InMemory, Tile

_PADDING: dict[str, Any] = {"dirichlet": "constant", "periodic": "wrap", "neumann": "symmetric"}


@dataclass(frozen=True, eq=False, repr=False)
class Blur(Operator):
    """The middle of `psf` is at index shape // 2."""

    psf: np.ndarray
    sides: tuple[int, ...]
    boundary: str
    vector_dtype: str = "float64"
    systems: int | None = None

    @cached_property
    def domain(self) -> Space:
        return Space.whole((prod(self.sides),), self.vector_dtype, self.systems)

    @property
    def range(self) -> Space:
        return self.domain

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.sides

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.sides

    @cached_property
    def _extensions(self) -> list[Any]:
        """For each axis, the sparse matrix that extends it by the boundary condition."""
        from scipy.sparse import csr_array

        matrices = []
        for side, width in zip(self.sides, self.psf.shape, strict=True):
            sources = np.pad(np.arange(1, side + 1), (width - 1 - width // 2, width // 2), _PADDING[self.boundary])
            (inside,) = np.nonzero(sources)
            matrices.append(csr_array((np.ones(len(inside)), (inside, sources[inside] - 1)), (len(sources), side)))
        return matrices

    def forward(self, x: Vector) -> Vector:
        return Vector(self.range, [lazy(_blur, x.blocks[0], self.psf, self._extensions, name="blur")])

    def back(self, y: Vector) -> Vector:
        return Vector(
            self.domain, [lazy(_blur_transposed, y.blocks[0], self.psf, self._extensions, name="blur_transposed")]
        )

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems, vector_dtype=dtype or self.vector_dtype)

    def as_sinogram(self, y: Vector) -> Vector | None:
        """A blurred image is as smooth as a sinogram, so its noise can be read in the same way."""
        return (
            reshape(y, reshaped_space(y.space, (self.sides[0], 1, self.sides[1]), 1)) if len(self.sides) == 2 else None
        )

    @cached_property
    def _explicit(self) -> Matrix:
        from scipy.sparse import csr_array, kron

        n = self.domain.size
        total = csr_array((n, n))
        for tap in np.argwhere(self.psf):
            starts = np.array(self.psf.shape) - 1 - tap
            shifts = (
                matrix[start : start + matrix.shape[1]] for matrix, start in zip(self._extensions, starts, strict=True)
            )
            total = total + self.psf[tuple(tap)] * reduce(kron, shifts)
        tile = Tile(0, 0, total.nnz, InMemory(Rows.of(csr_array(total))))
        return Matrix((0, n), (0, n), (tile,), "float64", None, self.sides).for_systems(self.systems, self.vector_dtype)

    def entrywise(self, power: int) -> Operator:
        return self._explicit.entrywise(power)

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        return self._explicit.subset(index, count)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        return self._explicit.sweep(x, b, sweep)

    def row_blocks(self) -> list[tuple[int, Callable[[], Rows]]]:
        return self._explicit.row_blocks()

    def __repr__(self) -> str:
        return f"<blur of {'×'.join(map(str, self.sides))} by {'×'.join(map(str, self.psf.shape))}, {self.boundary}>"


def _along_axes(values: np.ndarray, matrices: list[Any]) -> np.ndarray:
    for axis, matrix in enumerate(matrices):
        moved = np.moveaxis(values, axis, 0)
        values = np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)
    return values


def _convolved(images: np.ndarray, psf: np.ndarray, mode: str) -> np.ndarray:
    from scipy.signal import fftconvolve

    return fftconvolve(images, psf[..., None], mode, axes=range(psf.ndim))


def _blur(block: np.ndarray, psf: np.ndarray, extensions: list[Any]) -> np.ndarray:
    images = block.reshape(*(matrix.shape[1] for matrix in extensions), -1)
    return _convolved(_along_axes(images, extensions), psf, "valid").astype(block.dtype).reshape(block.shape)


def _blur_transposed(block: np.ndarray, psf: np.ndarray, extensions: list[Any]) -> np.ndarray:
    spread = _convolved(block.reshape(*(matrix.shape[1] for matrix in extensions), -1), np.flip(psf), "full")
    return _along_axes(spread, [matrix.T for matrix in extensions]).astype(block.dtype).reshape(block.shape)
