"""The projections of a coarse solve. They stand in for what a fine solve cannot afford to model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor, Immediate
from dtomo.blocks.nodes import Node
from dtomo.blocks.space import edges_by_size, slices_between
from dtomo.blocks.windows import window
from dtomo.driver.setting_up import ROWS
from dtomo.geometry import Geometry, Grid
from dtomo.operators.choosing import make_projector
from dtomo.operators.projector import Projector
from dtomo.scans.corrections.resampling import binned
from dtomo.store import files
from dtomo.store.arrays import StoredArray

COLUMNS = 256
VIEWS = 400  # which leave no gaps between so many columns
ROWS_A_TASK = 8
VIEWS_A_FILE = 64

Solve = Callable[[Projector, np.ndarray], np.ndarray]  # from A and b to x


def coarseness(geometry: Geometry) -> int:
    return max(2, round(geometry.shape[2] / COLUMNS))


def coarsened(geometry: Geometry, binning: tuple[int, int]) -> Geometry:
    rows, columns = (range(side - side % factor) for side, factor in zip(geometry.shape[1:], binning, strict=True))
    return geometry.windowed(rows, columns, binning)


@dataclass(frozen=True)
class Shadow:
    """Coarse projections, which read like the fine ones of this `shape`."""

    coarse: ArraySource
    binning: tuple[int, int]
    shape: tuple[int, ...]

    dtype = np.dtype(np.float32)

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.enlarged(*self.around(region))

    def around(self, region: Region, margin: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coarse values that a fine region needs, with a `margin` of rows, and its rows' and columns' places."""
        views, *plane = (*region, slice(None), slice(None))[:3]
        rows, columns = (
            ((np.arange(length)[span] + 0.5) / factor - 0.5).clip(0, count - 1)
            for span, length, factor, count in zip(
                plane, self.shape[1:], self.binning, self.coarse.shape[1:], strict=True
            )
        )
        first = max(0, int(rows[0]) - margin)
        stop = min(self.coarse.shape[1], int(np.ceil(rows[-1])) + 1 + margin)
        return self.coarse[views, first:stop, :], rows - first, columns

    @staticmethod
    def enlarged(coarse: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        for axis, places in ((1, rows), (2, columns)):
            before = places.astype(int)
            share = (places - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
            low, high = (coarse.take(each, axis, mode="clip") for each in (before, before + 1))
            coarse = low + share * (high - low)
        return coarse


@dataclass(frozen=True)
class CoarseScan:
    """The `geometry` is that of the `data` after the `binning` of rows and columns."""

    data: ArraySource
    binning: tuple[int, int]
    geometry: Geometry
    grid: Grid

    def shadow_of(self, solve: Solve, scratch: str, name: str, executor: Executor) -> Shadow:
        """The shadow of what `solve` makes of some of the views. It is kept in `scratch`, for a run that resumes."""
        folder = f"{scratch}/sinogram/{name}"
        if not files.exists(f"{folder}/complete"):
            views, rows, columns = self.geometry.shape
            piece = min(views, VIEWS_A_FILE), rows, columns
            chunks = piece[0], int(np.gcd(rows, ROWS_A_TASK)), columns
            array = StoredArray.create(f"{folder}/0", self.geometry.shape, "float32", piece=piece, chunks=chunks)
            height = self.binning[0]
            bands = slices_between(edges_by_size(rows * height, max(1, ROWS_A_TASK // height) * height))
            some_views = slice(None, None, max(1, views // VIEWS))
            read = [
                Node(_binned_rows, (window(self.data, ROWS, band), some_views, self.binning), home, "subscan")
                for home, band in enumerate(bands)
            ]
            with array.for_tasks(scratch) as target:
                task = Node(_solve_and_project, (solve, self.geometry, self.grid, some_views, target, *read), 0, name)
                replace(executor, team=executor.resources().threads_a_worker).fetch([task])
            files.write_bytes(f"{folder}/complete", b"")
        return Shadow(StoredArray(f"{folder}/0"), self.binning, self.data.shape)


def _binned_rows(rows: ArraySource, views: slice, binning: tuple[int, int]) -> np.ndarray:
    values = np.asarray(rows[tuple(slice(0, length) for length in rows.shape)], np.float32)
    return binned(np.nan_to_num(values[views], posinf=0, neginf=0), binning)


def _solve_and_project(
    solve: Solve, geometry: Geometry, grid: Grid, some_views: slice, target: StoredArray, *bands: np.ndarray
) -> None:
    here = Immediate()
    A = make_projector(geometry.take_views(some_views), grid, model="auto")
    volume = solve(A, np.hstack(bands))
    for views in slices_between(edges_by_size(geometry.views, VIEWS_A_FILE)):
        A = make_projector(geometry.take_views(views), grid, model=A.model)
        target[views] = here.to_numpy(here.evaluate(A @ Vector.load(A.domain, volume)))
