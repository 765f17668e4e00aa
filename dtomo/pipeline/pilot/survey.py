"""A first look at some rows of a scan: which of them show the object, and whether it stays in view."""

from dataclasses import dataclass

import numpy as np

from dtomo.blocks.executors import Executor
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import is_offset_axis
from dtomo.pipeline.grids import AT_THE_SIDE, seen_radius
from dtomo.pipeline.pilot.rays import Rays

MOST_ROWS = 32
SHOWS_THE_OBJECT = 0.2  # of the most that any row shows
# A sinogram is averaged over patches, so that noise passes neither for the object nor for something at the side.
PATCHES_ALONG_VIEWS = 16
PATCHES_ALONG_COLUMNS = 64


@dataclass(frozen=True)
class Survey:
    rows: np.ndarray  # that were looked at
    contrasts: np.ndarray  # how much each of them shows
    peak: float
    at_the_sides: np.ndarray  # the most that any view shows at the left, and at the right

    @property
    def rows_with_the_object(self) -> np.ndarray:
        return self.rows[self.contrasts >= SHOWS_THE_OBJECT * self.contrasts.max()]

    def object_reach(self, geometry: CircularGeometry) -> tuple[float, float] | None:
        """How many pixels the detector sees to the left and right of the axis, if the object never leaves them."""
        columns = geometry.detector_shape[1]
        is_air = self.at_the_sides < AT_THE_SIDE * self.peak
        if is_offset_axis(geometry):  # the near side is inside the object, and half a turn later the far side is there
            far_side = int(np.mean(geometry.center) < columns / 2)
            radius = seen_radius(geometry)
            return (radius, radius) if is_air[far_side] else None
        if not is_air.all():
            return None
        shifts = 0.0 if geometry.shifts is None else geometry.shifts
        left = np.max(geometry.center) + np.max(shifts) + 0.5
        right = columns - 0.5 - np.min(geometry.center) - np.min(shifts)
        return float(left), float(right)


def surveyed(geometry: CircularGeometry, rays: Rays, executor: Executor) -> Survey:
    """Rows that are spread evenly over the detector, each in a task."""
    all_rows = geometry.detector_shape[0]
    rows = np.unique(((np.arange(MOST_ROWS) + 0.5) * all_rows / MOST_ROWS).astype(int))
    parts = [rays.in_rows(slice(row, row + 1)) for row in rows.tolist()]
    found = np.array(executor.map(_look_at, parts, geometry.view_ranks, name="survey"))
    return Survey(rows, contrasts=found[:, 0], peak=float(found[:, 1].max()), at_the_sides=found[:, 2:].max(axis=0))


def _look_at(row: Rays, view_ranks: np.ndarray) -> np.ndarray:
    """One row's contrast, its peak, and the most at each of its sides."""
    values, weights = row.read()
    is_seen = np.ones(values.shape) if weights is None else weights > 0
    by_angle = np.argsort(view_ranks)
    counts = _patch_sums(is_seen[by_angle, 0])
    means = _patch_sums(values[by_angle, 0]) / np.maximum(counts, 1)
    sides = abs(means[:, [0, -1]]).max(axis=0)
    sides[~counts[:, [0, -1]].any(axis=0)] = np.inf  # a side that is masked may hide anything
    return np.array([means.std(axis=1).mean(), abs(means).max(), *sides])


def _patch_sums(values: np.ndarray) -> np.ndarray:
    for axis, patches in enumerate((PATCHES_ALONG_VIEWS, PATCHES_ALONG_COLUMNS)):
        starts = np.unique(np.arange(patches) * values.shape[axis] // patches)
        values = np.add.reduceat(values, starts, axis, dtype=np.float64)
    return values
