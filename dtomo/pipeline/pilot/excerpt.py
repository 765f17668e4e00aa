"""The few rows that the pilot solves, as a small scan of their own."""

from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np

from dtomo.geometry import CircularGeometry, ConeBeam, Grid, ParallelBeam
from dtomo.operators.choosing import make_projector
from dtomo.operators.projector import Projector
from dtomo.pipeline.pilot import rebinning
from dtomo.pipeline.pilot.rays import Rays

ROWS_BY_PIXELS = ((512**2, 8), (1448**2, 4))  # the rows to take of slices that have up to so many pixels
ROWS_OF_LARGE_SLICES = 2  # the fewest in which a voxel has a neighbour in z
MOST_SPREAD_ROWS = 4
QUICK_SECONDS = 0.01  # a product by Joseph's model that takes less is not worth replacing
QUICK_SAMPLES = 6e7  # pixels of a slice times views: up to this, a thin cone is solved as it is


@dataclass(frozen=True)
class Excerpt:
    """`weights` is the product of the scan's mask and its weights."""

    rows: list[int]
    all_rows: int  # that the scan has
    geometry: CircularGeometry
    grid: Grid
    sinogram: np.ndarray
    weights: np.ndarray | None

    def projector(self) -> Projector:
        """In one block. Its model follows from the shapes, so that the workers do not bear on what is decided."""
        return make_projector(self.geometry, self.grid, self.grid.shape[0], quickest_model(self.geometry, self.grid))

    def of_row(self, row: int) -> "Excerpt":
        """Of a parallel beam. `row` counts from the excerpt's first."""
        span = slice(row, row + 1)
        columns = self.geometry.detector_shape[1]
        return replace(
            self,
            rows=self.rows[span],
            geometry=self.geometry.windowed(range(row, row + 1), range(columns), (1, 1)),
            grid=replace(self.grid, shape=(1, *self.grid.shape[1:])),
            sinogram=self.sinogram[:, span],
            weights=None if self.weights is None else self.weights[:, span],
        )

    def of_views(self, views: np.ndarray) -> "Excerpt":
        weights = None if self.weights is None else self.weights[views]
        return replace(self, geometry=self.geometry.take_views(views), sinogram=self.sinogram[views], weights=weights)


def quickest_model(geometry: CircularGeometry, grid: Grid) -> str:
    if not isinstance(geometry, ParallelBeam):
        return "joseph"
    joseph, fourier = (make_projector(geometry, grid, None, model).product_seconds for model in ("joseph", "fourier"))
    return "fourier" if joseph > max(fourier, QUICK_SECONDS) else "joseph"


@dataclass(frozen=True)
class Selection:
    """An excerpt that is not yet read. It is small, and travels to the task that reads it."""

    rows: list[int]
    all_rows: int  # that the scan has
    geometry: CircularGeometry  # that `rows` count in
    grid: Grid
    parts: list[Rays]  # one for each run of neighbouring rows

    @classmethod
    def of(cls, rows: list[int], all_rows: int, geometry: CircularGeometry, grid: Grid, rays: Rays) -> "Selection":
        runs = np.split(np.array(rows), np.flatnonzero(np.diff(rows) > 1) + 1)
        parts = [rays.in_rows(slice(int(run[0]), int(run[-1]) + 1)) for run in runs]
        return cls(rows, all_rows, geometry, grid, parts)

    def read(self) -> Excerpt:
        values, weights = zip(*(part.read() for part in self.parts), strict=True)
        sinogram = np.concatenate(values, axis=1)
        joint_weights = None if weights[0] is None else np.concatenate(weights, axis=1)
        geometry = self.geometry
        count = len(self.rows)
        shape = count, geometry.detector_shape[1]
        _, ny, nx = self.grid.shape
        if not isinstance(geometry, ConeBeam):
            center = geometry.center[self.rows] if isinstance(geometry.center, np.ndarray) else geometry.center
            geometry = geometry.replace(detector_shape=shape, center=center)
            return Excerpt(
                self.rows, self.all_rows, geometry, replace(self.grid, shape=(count, ny, nx)), sinogram, joint_weights
            )

        pixel = geometry.pixel_size / geometry.magnification
        flat_grid = Grid((count, ny, nx), (pixel, *self.grid.voxel[1:]))
        # Rows near the source's height are nearly level. Others are taken as if they were, which spoils them a little.
        geometry = geometry.replace(detector_shape=shape, center_row=(count - 1) / 2)
        if _is_rebinned(geometry, self.grid):
            parallel, sinogram, joint_weights = rebinning.as_parallel(geometry, sinogram, joint_weights)
            return Excerpt(self.rows, self.all_rows, parallel, flat_grid, sinogram, joint_weights)
        if count == 1:
            return Excerpt(self.rows, self.all_rows, geometry, flat_grid, sinogram, joint_weights)
        height = count * pixel * (1 + self.grid.radius / geometry.source_to_axis)  # the rays go on climbing
        slices = ceil(height / self.grid.voxel[0])
        slices += (slices - count) % 2
        return Excerpt(
            self.rows, self.all_rows, geometry, Grid((slices, ny, nx), self.grid.voxel), sinogram, joint_weights
        )


def _is_slow(geometry: CircularGeometry, grid: Grid) -> bool:
    return isinstance(geometry, ConeBeam) and prod(grid.shape[1:]) * geometry.views > QUICK_SAMPLES


def _is_rebinned(geometry: ConeBeam, grid: Grid) -> bool:
    is_a_quick_fan = geometry.detector_shape[0] == 1 and prod(grid.shape[1:]) * geometry.views < 16 * QUICK_SAMPLES
    return _is_slow(geometry, grid) and not is_a_quick_fan and rebinning.has_enough_views(geometry)


def row_count(geometry: CircularGeometry, grid: Grid) -> int:
    """How many rows the pilot takes."""
    if isinstance(geometry, ConeBeam) and _is_slow(geometry, grid) and not rebinning.has_enough_views(geometry):
        return 1  # a fan, whose kernels are quicker
    wanted = next((rows for most, rows in ROWS_BY_PIXELS if prod(grid.shape[1:]) <= most), ROWS_OF_LARGE_SLICES)
    return min(wanted, geometry.detector_shape[0])


def neighbouring_rows(geometry: CircularGeometry, grid: Grid, with_the_object: np.ndarray) -> list[int]:
    """Around the middle of the object, or for a cone as nearly level with the source as the object allows."""
    middle = float(with_the_object[len(with_the_object) // 2])
    if isinstance(geometry, ConeBeam):
        middle = float(with_the_object[np.argmin(abs(with_the_object - geometry.center_row))])
        if abs(middle - geometry.center_row) <= max(1, geometry.detector_shape[0] / 32):
            middle = geometry.center_row
    return rows_around(middle, row_count(geometry, grid), geometry.detector_shape[0])


def rows_around(middle: float, count: int, all_rows: int) -> list[int]:
    first = int(np.clip(round(middle - (count - 1) / 2), 0, all_rows - count))
    return list(range(first, first + count))


def spread_rows(geometry: CircularGeometry, grid: Grid, with_the_object: np.ndarray) -> list[int]:
    """All over the object, where slices are independent."""
    if isinstance(geometry, ConeBeam):
        return neighbouring_rows(geometry, grid, with_the_object)
    count = min(MOST_SPREAD_ROWS, row_count(geometry, grid))
    positions = (np.arange(count) + 0.5) * len(with_the_object) / count
    return np.unique(with_the_object[positions.astype(int)]).tolist()
