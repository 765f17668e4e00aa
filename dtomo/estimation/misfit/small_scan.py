"""The copy of a scan that the test of the misfit solves: about 32 pixels a side, in 64 views, and smoothed.

Its arrays are laid out as a projector's blocks are, as (view, column, row).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Self

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks.nodes import Node
from dtomo.estimation.statistics import noise_of, rms
from dtomo.estimation.subscan import (
    RawRows,
    Selection,
    Subscan,
    WeightedSinogram,
    has_whole_frames,
    read_from_file,
    subscan_of,
    with_few_references,
)
from dtomo.geometry import Geometry
from dtomo.geometry.adjusting import Adjustment, adjusted
from dtomo.geometry.coverage import around_the_circle
from dtomo.geometry.paths import middle_stretch
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.resampling import binned
from dtomo.scans.left_out import dead_in_sinogram
from dtomo.scans.scan import Scan

# The cost grows as the columns to the fourth power, and the smallest fault that shows falls as one over them.
COLUMNS = 32
VIEWS_A_COLUMN = 2
THIN = 16  # columns for each row
TALLEST = 0.7  # a frame that is taller than wide is binned as if it had so many columns for each row
ROWS_OF_A_BIN = 8  # at most, that are read. More would cost time, and the copy has little noise already.
ROWS_OF_A_STORED_BIN = 2  # since a stored sinogram gives a row only in all of its views
FEWEST_COLUMNS = 10  # for a misfit to mean anything
FEWEST_VIEWS = 10
FAINTEST_NOISE = 1e-5  # of the values. Exact data need a draw too, since it measures what a volume can take up.
FAINT_ROW = 0.3  # of the strongest
FEWEST_ROWS = 4  # for a movement along the axis to show
# A Gaussian, in pixels of the copy. Less lets fine detail fold into it. More is wrong for a cone, since the same blur
# on the detector is wider for what lies nearer to it.
BLUR_AGAINST_ALIASES = 0.6
ALIKE_PIXELS = 5  # along a side, after that blur and those of the model


@dataclass(frozen=True, eq=False, kw_only=True)
class SmallScan:
    stated: Geometry  # of the file. Adjustments are made to this, in its pixels.
    window: Callable[[Geometry], Geometry]  # from a geometry of the file to that of the sinogram
    selection: Selection  # of the sinogram
    values: np.ndarray
    noise: np.ndarray  # a draw of such noise as the values have
    is_measured: np.ndarray  # (column, row)
    is_reversed: bool = False  # `stated` turns the other way than the scan says
    is_in_view: bool = False  # True if the object is known to be, although a blur has spread it to the sides

    @classmethod
    def of_frames(
        cls, scan: Scan, views: np.ndarray, columns: int = COLUMNS, mended: Node | None = None
    ) -> Node | None:
        """The copy of some of these views, as described work. None if the file gives a frame only with all others.

        `mended` stands for the scan with further corrections, if those are still to be found.
        """
        if scan.shape[1] * THIN <= scan.shape[2]:  # a few rows cost little, and finer detail shows more
            columns = min(3 * columns // 2, max(columns, scan.shape[2] // 3))
        views = spread_views(scan.geometry, views, VIEWS_A_COLUMN * columns)
        if not has_whole_frames(scan, views):
            return None
        selection = _selection(scan, views, columns)
        frames = read_from_file(with_few_references(scan), selection, mended)
        return Node(_of_what_was_read, (mended or scan, selection, frames), 0, "subscan")

    @classmethod
    def of_sinogram(cls, scan: Scan, sinogram: ArraySource, columns: int = COLUMNS) -> Self:
        views = spread_views(scan.geometry, np.arange(scan.shape[0]), VIEWS_A_COLUMN * columns)
        selection = _selection(scan, views, columns, ROWS_OF_A_STORED_BIN)
        return cls.of(scan, selection, subscan_of(WeightedSinogram(sinogram), scan.geometry, selection).values)

    @classmethod
    def of_bands(cls, scan: Scan, bands: Subscan, views: np.ndarray | None = None, columns: int = COLUMNS) -> Self:
        """The copy of some bands of rows, each a sinogram of its own. Of a cone's it holds one, as a fan."""
        if views is None:
            views = spread_views(scan.geometry, bands.views, VIEWS_A_COLUMN * columns)
        rows = list(range(len(bands.rows)))
        if scan.geometry.is_cone:  # the level one, unless it hardly shows the object
            strengths = bands.values[:: ceil(len(bands.views) / len(views))].std(axis=(0, 2))
            rows = [
                bands.level_row if strengths[bands.level_row] > FAINT_ROW * strengths.max() else int(strengths.argmax())
            ]
        width = max(1, round(scan.shape[2] / (2 * columns)))
        values = binned(bands.values[np.searchsorted(bands.views, views)][:, rows], (1, width))
        middles = [slice(row, row + 1) for row in bands.rows[rows].astype(int).tolist()]
        return cls.of(scan, Selection(views, middles, width, row_step=0), values)

    @classmethod
    def of(cls, scan: Scan, selection: Selection, values: np.ndarray) -> Self:
        """The copy of the `values` of (view, row, column) that were read for a selection, binned once more."""
        noise = max(noise_of(values), FAINTEST_NOISE * rms(values)) * np.random.default_rng(0).standard_normal(
            values.shape, np.float32
        )
        if scan.signal != "line-integrals":  # fewer photons are noisier
            noise *= np.exp((values - np.median(values)).clip(-4, 4) / 2)
        is_measured = np.ones(values.shape[1:], bool)
        if dead_pixels := scan.correction(DeadPixels):
            is_dead = dead_in_sinogram(scan, dead_pixels)
            dead_share = np.array([is_dead[band].mean(axis=0) for band in selection.bands])
            is_measured = binned(dead_share[None], (1, selection.bin_width))[0] < 0.5
        as_read = cls(
            stated=scan.file_geometry,
            window=partial(_windowed, rows=scan.rows, columns=scan.columns, binning=scan.binning),
            selection=selection,
            values=values.swapaxes(1, 2),
            noise=noise.swapaxes(1, 2),
            is_measured=is_measured.T,
        )
        return as_read.halved()

    def halved(self) -> Self:
        """The copy with half as many columns, and with half as many rows if those are neighbours."""
        from scipy.ndimage import gaussian_filter

        selection = self.selection
        bands = selection.bands
        row_factor = 2 if selection.row_step and len(bands) > 1 else 1
        if row_factor == 2:
            bands = [slice(first.start, second.stop) for first, second in zip(bands[::2], bands[1::2], strict=False)]
        blur = 2 * BLUR_AGAINST_ALIASES

        def halved(images: np.ndarray) -> np.ndarray:
            smooth = gaussian_filter(images.astype(np.float32), (0, blur, blur * (row_factor - 1)), mode="nearest")
            return np.ascontiguousarray(binned(smooth, (2, row_factor)))

        return replace(
            self,
            selection=Selection(selection.views, bands, 2 * selection.bin_width, 2 * selection.row_step),
            values=halved(self.values),
            noise=halved(self.noise),
            is_measured=halved(self.is_measured[None])[0] > 0.8,
        )

    def of_views(self, places: np.ndarray) -> Self:
        selection = replace(self.selection, views=self.selection.views[places])
        return replace(self, selection=selection, values=self.values[places], noise=self.noise[places])

    def coarser(self, *, is_in_view: bool) -> Self:
        """A copy that costs a tenth, unless this one costs little."""
        if not self.has_rows or self.values.shape[1] < 2 * FEWEST_COLUMNS:
            return self
        views = self.selection.views
        coarser = self.halved().of_views(np.searchsorted(views, spread_views(self.stated, views, COLUMNS)))
        return replace(coarser, is_in_view=is_in_view)

    def on_its_side(self) -> "SmallScan | None":
        """The copy with its rows for columns, as a scan of its own. None if that cannot be right."""
        views, columns, rows = self.values.shape
        geometry = self.geometry({}).circular
        if geometry is None or not self.has_rows or rows < FEWEST_COLUMNS:
            return None
        turning = self.values - self.values.mean(axis=0)
        of_the_rows, of_the_columns = (turning.mean(axis=axis).var(axis=1).mean() for axis in (1, 2))
        if of_the_rows < of_the_columns:  # but turning keeps each slice's mass
            return None
        level = {"center_row": None} if geometry.is_cone else {}
        return SmallScan(
            stated=geometry.replace(detector_shape=(columns, rows), center=None, shifts=None, **level),
            window=partial(_windowed, rows=range(columns), columns=range(rows), binning=(1, 1)),
            selection=Selection.even(np.arange(views), range(columns), (1, 1)),
            values=self.values.swapaxes(1, 2).copy(),
            noise=self.noise.swapaxes(1, 2).copy(),
            is_measured=self.is_measured.T,
        )

    def thinned(self) -> Self:
        """The copy with only the row in which most turns."""
        row = int(np.argmax(np.diff(self.values, axis=1).var(axis=0).sum(axis=0)))
        only = np.s_[..., row : row + 1]
        selection = replace(self.selection, bands=self.selection.bands[row : row + 1])
        return replace(
            self,
            selection=selection,
            values=self.values[only],
            noise=self.noise[only],
            is_measured=self.is_measured[only],
        )

    def evened_out(self, levels: np.ndarray) -> Self:
        """The copy without these levels, of which there is one for each of the scan's views."""
        return replace(self, values=self.values - levels[self.selection.views, None, None].astype(np.float32))

    def reversed(self) -> Self:
        return replace(self, stated=self.stated.reversed(), is_reversed=not self.is_reversed)

    def the_way_of(self, other: "SmallScan") -> Self:
        """The copy with the direction of rotation of another."""
        return self if self.is_reversed == other.is_reversed else self.reversed()

    @property
    def can_tell(self) -> bool:
        views, columns, _ = self.values.shape
        return views >= FEWEST_VIEWS and columns >= FEWEST_COLUMNS and bool(np.ptp(self.values, axis=0).any())

    @property
    def has_rows(self) -> bool:
        """Whether it can show what moves along the axis."""
        return bool(self.selection.row_step) and self.values.shape[2] >= FEWEST_ROWS

    @property
    def free_values_a_view(self) -> float:
        """How many values of a view's misfit vary by themselves, after the blur with which it is judged."""
        _, columns, rows = self.values.shape
        return columns / ALIKE_PIXELS * max(1.0, self.has_rows * rows / ALIKE_PIXELS)

    @property
    def file_pixels(self) -> float:
        """How many columns of the file make one of its own."""
        return self.geometry_of(self.stated).pixel_size / self.stated.pixel_size

    def geometry(self, by: Adjustment) -> Geometry:
        return self.geometry_of(adjusted(self.stated, by))

    def geometry_of(self, of_the_file: Geometry) -> Geometry:
        """Its geometry, if the file had this one."""
        selection = replace(self.selection, row_step=self.selection.row_step or 1)
        geometry = Subscan.of(selection, self.window(of_the_file), self.values.swapaxes(1, 2)).geometry
        if geometry.circular and geometry.is_cone and len(selection.bands) == 1:
            return geometry.circular.replace(center_row=0)  # a single row makes a slice only as a level fan
        return geometry


def _selection(scan: Scan, views: np.ndarray, columns: int, most_rows: int = ROWS_OF_A_BIN) -> Selection:
    """Twice as many bins as the copy is to have columns."""
    _, all_rows, all_columns = scan.shape
    width = ceil(max(all_columns, TALLEST * all_rows) / (2 * columns) - 0.2)
    width = max(1, min(width, all_columns // FEWEST_COLUMNS // 2))
    row_step = min(width, all_rows)
    height = row_step if row_step <= most_rows else most_rows - row_step % 2
    return replace(Selection.even(views, range(all_rows), (row_step, width), height), row_step=width)


def _of_what_was_read(scan: Scan, selection: Selection, read: tuple[Subscan, RawRows]) -> SmallScan:
    return SmallScan.of(scan, selection, read[0].values)


def _windowed(geometry: Geometry, rows: range, columns: range, binning: tuple[int, int]) -> Geometry:
    return geometry.windowed(rows, columns, binning)


def spread_views(geometry: Geometry, views: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the `views`, rising, and spread over the directions.

    Those of a long helix would see too little in common, so all the views of its middle stand in for them.
    """
    if len(stretch := middle_stretch(geometry)) < geometry.views:
        views = np.array(stretch)
    by_angle = views if geometry.angles_deg is None else views[around_the_circle(geometry.angles_deg[views])[0]]
    return np.sort(by_angle[np.linspace(0, len(views) - 1, min(most, len(views))).round().astype(int)])
