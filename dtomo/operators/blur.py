"""Convolution with a point spread function, by FFT, as one block. The boundary says what lies outside the image."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import prod
from typing import Literal, Self

import numpy as np
from scipy.sparse import csr_array, kron

from dtomo.blocks import Space, Vector
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import reshape, reshaped_space
from dtomo.kernels.sparse import Rows
from dtomo.operators.linear_operator import Operator, Restriction, RowBlock
from dtomo.operators.matrix import Matrix
from dtomo.operators.sweeps import Sweep
from dtomo.operators.tiles import InMemory, Tile

# NumPy's name for each boundary condition.
_PADDING: dict[str, Literal["constant", "wrap", "symmetric"]] = {
    "dirichlet": "constant",
    "periodic": "wrap",
    "neumann": "symmetric",
}


@dataclass(frozen=True, eq=False, repr=False)
class Blur(Operator):
    """The image is extended by the boundary condition, and then convolved. The middle of `psf` is at shape // 2."""

    psf: np.ndarray
    sides: tuple[int, ...]  # the image's shape
    boundary: str
    vector_dtype: str = "float64"
    systems: int | None = None

    @cached_property
    def domain(self) -> Space:
        return Space.uncut((prod(self.sides),), self.vector_dtype, self.systems)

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
    def _extensions(self) -> list[csr_array]:
        """For each axis, the sparse matrix that extends it by the boundary condition."""
        matrices = []
        for side, width in zip(self.sides, self.psf.shape, strict=True):
            after = width // 2
            before = width - 1 - after
            # The pixel that each place copies. They count from one here, so that zero can stand for none.
            copied = np.pad(np.arange(1, side + 1), (before, after), _PADDING[self.boundary])
            rows = np.flatnonzero(copied)
            columns = copied[rows] - 1
            matrices.append(csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(copied), side)))
        return matrices

    def forward(self, x: Vector) -> Vector:
        block = lazy(_blur, x.blocks[0], self.psf, self._extensions, name="blur")
        return Vector(self.range, [block])

    def back(self, y: Vector) -> Vector:
        block = lazy(_blur_transposed, y.blocks[0], self.psf, self._extensions, name="blur_transposed")
        return Vector(self.domain, [block])

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return replace(self, systems=systems, vector_dtype=dtype or self.vector_dtype)

    def as_sinogram(self, y: Vector) -> Vector | None:
        """A blurred image is as smooth as a sinogram, so its noise can be read in the same way."""
        if len(self.sides) != 2:
            return None
        height, width = self.sides
        return reshape(y, reshaped_space(y.space, (height, 1, width), lane_axis=1))

    @cached_property
    def _explicit(self) -> Matrix:
        """The blur as a sparse matrix, for the methods that need entries: one shifted image for each of the psf's."""
        n = self.domain.size
        total = csr_array((n, n))
        for tap in np.argwhere(self.psf):
            starts = np.array(self.psf.shape) - 1 - tap  # a convolution flips the psf
            shifts = []
            for extension, start, side in zip(self._extensions, starts, self.sides, strict=True):
                shifts.append(extension[start : start + side])
            total = total + self.psf[tuple(tap)] * reduce(kron, shifts)
        tile = Tile(0, 0, total.nnz, InMemory(Rows.of(csr_array(total))))
        matrix = Matrix((0, n), (0, n), (tile,), "float64", given_image_shape=self.sides)
        return matrix.for_systems(self.systems, self.vector_dtype)

    def entrywise(self, power: int) -> Operator:
        return self._explicit.entrywise(power)

    def subset(self, index: int, count: int) -> tuple[Operator, Restriction]:
        return self._explicit.subset(index, count)

    def sweep(self, x: Vector, b: Vector, sweep: Sweep) -> Vector:
        return self._explicit.sweep(x, b, sweep)

    def row_blocks(self) -> list[RowBlock]:
        return self._explicit.row_blocks()

    def __repr__(self) -> str:
        image = "×".join(map(str, self.sides))
        psf = "×".join(map(str, self.psf.shape))
        return f"<blur of {image} by {psf}, {self.boundary}>"


def _blur(block: np.ndarray, psf: np.ndarray, extensions: list[csr_array]) -> np.ndarray:
    images = _as_images(block, extensions)
    images = _along_axes(images, extensions)
    images = _convolved(images, psf, "valid")
    return images.astype(block.dtype).reshape(block.shape)


def _blur_transposed(block: np.ndarray, psf: np.ndarray, extensions: list[csr_array]) -> np.ndarray:
    images = _as_images(block, extensions)
    images = _convolved(images, np.flip(psf), "full")
    images = _along_axes(images, [extension.T for extension in extensions])
    return images.astype(block.dtype).reshape(block.shape)


def _as_images(block: np.ndarray, extensions: list[csr_array]) -> np.ndarray:
    """The block with the axes of the image, and one more for the systems."""
    sides = [extension.shape[1] for extension in extensions]
    return block.reshape(*sides, -1)


def _along_axes(values: np.ndarray, matrices: list[csr_array]) -> np.ndarray:
    """Multiply along each axis by its matrix."""
    for axis, matrix in enumerate(matrices):
        moved = np.moveaxis(values, axis, 0)
        product = matrix @ moved.reshape(len(moved), -1)
        values = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    return values


def _convolved(images: np.ndarray, psf: np.ndarray, mode: str) -> np.ndarray:
    from scipy.signal import fftconvolve

    return fftconvolve(images, psf[..., None], mode, axes=range(psf.ndim))
