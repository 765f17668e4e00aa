"""Which rows of a scan the pilot solves, and the `Trial` that they make."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil, prod

import numpy as np

from dtomo.blocks.space import evenly_spread
from dtomo.estimation.subscan import Selection, Subscan, WeightedSinogram, subscan_reader
from dtomo.estimation.trial import Trial
from dtomo.geometry import CircularGeometry, Grid
from dtomo.geometry.coverage import arc
from dtomo.geometry.rebinning import as_parallel

ROWS_BY_PIXELS = ((512**2, 8), (1448**2, 4))  # the rows to take of slices that have up to so many pixels
ROWS_OF_LARGE_SLICES = 2  # the fewest in which a voxel has a neighbour in z
MOST_SPREAD_ROWS = 4

# A large cone is rebinned, since the Fourier model solves a parallel beam many times faster.
QUICK_SAMPLES = 6e7  # pixels of a slice times views: up to this, a thin cone is solved as it is
MOST_PIXELS_BETWEEN_VIEWS = 6.0  # that the rim of the object moves. A ray is then misplaced by half of that at most.


def trial_reader(
    sinogram: WeightedSinogram, geometry: CircularGeometry, grid: Grid, rows: list[int], interrupt: Callable[[], None]
) -> Callable[[], Trial]:
    """A function that reads the trial of these rows. It is light to send to a task."""
    selection = Selection(np.arange(geometry.views), [slice(row, row + 1) for row in rows])
    read = subscan_reader(sinogram, geometry, selection)
    return partial(_read_trial, read, grid, geometry.detector_shape[0], interrupt)


def _read_trial(read: Callable[[], Subscan], grid: Grid, all_rows: int, interrupt: Callable[[], None]) -> Trial:
    subscan = read()
    count = len(subscan.rows)
    _, ny, nx = grid.shape
    trial = Trial(**vars(subscan), grid=replace(grid, shape=(count, ny, nx)), all_rows=all_rows, interrupt=interrupt)
    if not trial.geometry.is_cone:
        return trial

    # Rows near the source's height are nearly level. Others are taken as if they were, which spoils them a little.
    cone = trial.geometry.replace(center_row=(count - 1) / 2)
    flat_grid = replace(grid, shape=(count, ny, nx), voxel=(cone.pixel_at_axis, *grid.voxel[1:]), z_middle=0.0)
    if _is_rebinned(cone, grid):
        parallel, values, weights = as_parallel(cone, trial.values, trial.weights)
        views = np.arange(parallel.views)
        return replace(trial, geometry=parallel, grid=flat_grid, values=values, weights=weights, views=views)
    if count == 1:
        return replace(trial, geometry=cone, grid=flat_grid)
    height = count * cone.pixel_at_axis * (1 + grid.radius / cone.source_to_axis)  # the rays go on climbing
    slices = ceil(height / grid.voxel[0])
    slices += (slices - count) % 2
    return replace(trial, geometry=cone, grid=replace(grid, shape=(slices, ny, nx), z_middle=0.0))


def _can_be_rebinned(cone: CircularGeometry) -> bool:
    step = np.radians(arc(cone.angles_deg).step)
    return bool(0 < step * cone.detector_shape[1] / 2 <= MOST_PIXELS_BETWEEN_VIEWS)


def _is_slow(geometry: CircularGeometry, grid: Grid) -> bool:
    return geometry.is_cone and prod(grid.shape[1:]) * geometry.views > QUICK_SAMPLES


def _is_rebinned(geometry: CircularGeometry, grid: Grid) -> bool:
    is_a_quick_fan = geometry.detector_shape[0] == 1 and prod(grid.shape[1:]) * geometry.views < 16 * QUICK_SAMPLES
    return _is_slow(geometry, grid) and not is_a_quick_fan and _can_be_rebinned(geometry)


def row_count(geometry: CircularGeometry, grid: Grid) -> int:
    """How many rows the pilot takes."""
    if _is_slow(geometry, grid) and not _can_be_rebinned(geometry):
        return 1  # a fan, whose kernels are quicker
    wanted = next((rows for most, rows in ROWS_BY_PIXELS if prod(grid.shape[1:]) <= most), ROWS_OF_LARGE_SLICES)
    return min(wanted, geometry.detector_shape[0])


def neighbouring_rows(geometry: CircularGeometry, grid: Grid, with_the_object: np.ndarray) -> list[int]:
    """Rows around the middle of the object, or for a cone as nearly level with the source as the object allows."""
    middle = float(with_the_object[len(with_the_object) // 2])
    if geometry.is_cone:
        middle = float(with_the_object[np.argmin(abs(with_the_object - geometry.center_row))])
        if abs(middle - geometry.center_row) <= max(1, geometry.detector_shape[0] / 32):
            middle = geometry.center_row
    return rows_around(middle, row_count(geometry, grid), geometry.detector_shape[0])


def rows_around(middle: float, count: int, all_rows: int) -> list[int]:
    first = int(np.clip(round(middle - (count - 1) / 2), 0, all_rows - count))
    return list(range(first, first + count))


def spread_rows(geometry: CircularGeometry, grid: Grid, with_the_object: np.ndarray) -> list[int]:
    """Rows from all over the object, where slices are independent."""
    if geometry.is_cone:
        return neighbouring_rows(geometry, grid, with_the_object)
    count = min(MOST_SPREAD_ROWS, row_count(geometry, grid))
    return with_the_object[evenly_spread(count, len(with_the_object))].tolist()
