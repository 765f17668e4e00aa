"""The rays of a projector as rows of a matrix, which are built when they are needed and never kept."""

from dataclasses import dataclass

import numpy as np

from dtomo.kernels import rays
from dtomo.kernels.sparse import Rows, stack_rows


@dataclass(frozen=True)
class RaySet:
    """Rays through a grid, which builds any of their matrix rows. It is a `RowSource` for a sweep."""

    frames: np.ndarray  # see `Grid.frames`
    beam: tuple[float, ...]  # whether it is a cone, whether it is circular, the entries' power, and the voxel's sizes
    detector_shape: tuple[int, ...]
    shape: tuple[int, ...]  # of the grid

    def rows(self, numbers: np.ndarray) -> Rows:
        return rays.matrix_rows(numbers, self.frames, self.beam, self.detector_shape, self.shape)

    def between(self, start: int, stop: int) -> Rows:
        return self.rows(np.arange(start, stop))

    def __call__(self, numbers: np.ndarray) -> tuple[Rows, np.ndarray]:
        return self.rows(numbers), np.arange(len(numbers))


@dataclass(frozen=True)
class ViewRows:
    """The matrix rows of one view, put together from slices that each have their own rays."""

    sources: list[RaySet]
    view: int

    def __call__(self) -> Rows:
        _, columns = self.sources[0].detector_shape
        parts = []
        for number, source in enumerate(self.sources):
            rows = source.between(self.view * columns, (self.view + 1) * columns)
            # A slice numbers its voxels from zero. In the volume they follow those of the slices before it.
            voxels = rows.columns
            indices = rows.indices.astype(np.int64) + number * voxels
            parts.append(Rows(rows.data, indices, rows.indptr, voxels * len(self.sources)))
        return stack_rows(parts)
