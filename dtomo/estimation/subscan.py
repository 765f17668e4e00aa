"""The small copy of a scan on which estimates are made: some views, some bands of rows, and binned columns.

A `Selection` says which. It can be read from a scan's file, from a stored sinogram, or from another subscan.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from math import ceil, prod
from typing import Self

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks.executors import Immediate
from dtomo.blocks.nodes import Node
from dtomo.blocks.windows import window
from dtomo.driver.loading import Weights, transmission
from dtomo.driver.setting_up import ROWS
from dtomo.geometry import Geometry
from dtomo.scans.corrections.blanks import BLANK_ROW
from dtomo.scans.corrections.paganin import Paganin
from dtomo.scans.corrections.resampling import binned
from dtomo.scans.frames import first_few
from dtomo.scans.scan import Means, Scan

READ_VALUES = 1 << 25  # that may be decoded for a subscan, where a file cannot be read by rows or by views
VALUES_A_TASK = 1 << 23  # of which it holds a few copies
FEWEST_REFERENCES = 24  # flats or darks, where they must be read whole

# Of `coarse_frames`.
MOST_BINS = 192  # along a side
MOST_REFERENCES = 4  # of each series of flats or darks, since binning averages much of their noise
FEWEST_ROWS = 8


@dataclass(frozen=True, eq=False)
class Selection:
    """Which part of a scan a subscan holds. Each band of rows is averaged into one row, with less noise."""

    views: np.ndarray  # rising
    bands: list[slice]
    bin_width: int = 1
    row_step: int = 1  # from one band to the next, if they are evenly spaced

    @classmethod
    def even(cls, views: np.ndarray, rows: range, bins: tuple[int, int], height: int | None = None) -> Self:
        """The selection of `rows` in `bins` of (rows, columns). With a `height`, so many rows of a bin are read."""
        row_step, bin_width = bins
        height = height or row_step
        starts = range(rows.start + (row_step - height) // 2, rows.stop, row_step)[: len(rows) // row_step]
        return cls(views, [slice(start, start + height) for start in starts], bin_width, row_step)

    @classmethod
    def coarse(cls, shape: tuple[int, ...], most_views: int, most_bins: int) -> Self:
        """A selection from all over a scan of this `shape`. Of each bin of rows it reads the middle one or two."""
        views, rows, columns = shape
        bin_width = ceil(columns / most_bins)
        row_step = min(rows, max(bin_width, ceil(rows / most_bins)))
        some_views = np.arange(0, views, ceil(views / most_views))
        return cls.even(some_views, range(rows), (row_step, bin_width), height=2 - row_step % 2)

    def stretches(self) -> list[tuple[slice, int]]:
        """The rows that are read at once, and the height of the bands in them: touching bands of one height."""
        stretches: list[tuple[slice, int]] = []
        for band in self.bands:
            height = band.stop - band.start
            if stretches and stretches[-1][0].stop == band.start and stretches[-1][1] == height:
                band = slice(stretches.pop()[0].start, band.stop)
            stretches.append((band, height))
        return stretches


@dataclass(frozen=True, eq=False, kw_only=True)
class Subscan:
    """Line integrals and their geometry, and where they lie in the whole sinogram.

    A cone's pixels are square. So its geometry is exact only if the rows are as far apart as the columns.
    """

    geometry: Geometry
    values: np.ndarray  # (view, row, column)
    weights: np.ndarray | None = None  # of the same shape, with zeros for the rays that are masked
    views: np.ndarray  # their numbers in the whole
    rows: np.ndarray  # the row of the whole in the middle of each
    bin_width: int
    level_row: int  # the one that is nearest to the plane of the source, where a cone is a true fan

    @classmethod
    def of(cls, selection: Selection, whole: Geometry, values: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """The subscan of the `values` that were read for a `selection`."""
        rows = np.array([(band.start + band.stop - 1) / 2 for band in selection.bands])
        geometry = whole.take_views(selection.views).take_rows(rows, selection.row_step)
        if selection.bin_width > 1:
            columns = range(values.shape[2] * selection.bin_width)
            geometry = geometry.windowed(range(len(rows)), columns, (1, selection.bin_width))
        return cls(
            geometry=geometry,
            values=values,
            weights=weights,
            views=selection.views,
            rows=rows,
            bin_width=selection.bin_width,
            level_row=int(np.argmin(abs(rows - whole.center_row))),
        )

    @property
    def columns(self) -> np.ndarray:
        """The column of the whole in the middle of each."""
        return (np.arange(self.values.shape[2]) + 0.5) * self.bin_width - 0.5

    def of_views(self, places: np.ndarray) -> Self:
        """The subscan of those of its views that are at these `places`."""
        weights = None if self.weights is None else self.weights[places]
        geometry = self.geometry.take_views(places)
        return replace(self, geometry=geometry, values=self.values[places], weights=weights, views=self.views[places])

    def coarsened(self, most_views: int, most_bins: int) -> "Subscan":
        selection = Selection.coarse(self.values.shape, most_views, most_bins)
        return subscan_of(WeightedSinogram(self.values), self.geometry, selection)


# From a sinogram.


@dataclass(frozen=True)
class WeightedSinogram:
    """A sinogram with its mask and its weights, none of which has been read yet."""

    values: ArraySource
    mask: ArraySource | None = None
    weights: tuple[Weights, ...] = ()

    def in_rows(self, rows: slice) -> "WeightedSinogram":
        mask = None if self.mask is None else window(self.mask, ROWS, rows)
        weights = tuple(own if isinstance(own, str) else window(own, ROWS, rows) for own in self.weights)
        return WeightedSinogram(window(self.values, ROWS, rows), mask, weights)

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The values, and the product of the mask and the weights if there are any.

        What is not finite, or a weight below zero, is taken as zero. The solve refuses it, and says where it lies.
        """
        values = _finite(self.values)
        factors = [transmission(values) if isinstance(own, str) else _finite(own).clip(0) for own in self.weights]
        if self.mask is not None:
            factors.append((_finite(self.mask) > 0).astype(np.float32))
        if not factors:
            return values, None
        weights = np.prod(factors, axis=0)
        return np.where(weights > 0, values, np.float32(0)), weights


def _finite(source: ArraySource) -> np.ndarray:
    values = np.asarray(source[tuple(slice(0, length) for length in source.shape)], np.float32)
    return np.nan_to_num(values, posinf=0, neginf=0)


def subscan_of(sinogram: WeightedSinogram, geometry: Geometry, selection: Selection) -> Subscan:
    return subscan_reader(sinogram, geometry, selection)()


def subscan_reader(sinogram: WeightedSinogram, geometry: Geometry, selection: Selection) -> Callable[[], Subscan]:
    """A function that reads the subscan. It holds only the rows that it needs, and so is light to send to a task."""
    parts = [sinogram.in_rows(rows) for rows, _ in selection.stretches()]
    return partial(_read_parts, parts, geometry, selection)


def _read_parts(parts: list[WeightedSinogram], geometry: Geometry, selection: Selection) -> Subscan:
    values = []
    weights = []
    for part, (_, height) in zip(parts, selection.stretches(), strict=True):
        own_values, own_weights = part.read()
        values.append(binned(own_values[selection.views], (height, selection.bin_width)))
        if own_weights is not None:
            weights.append(binned(own_weights[selection.views], (height, selection.bin_width)))
    return Subscan.of(selection, geometry, np.hstack(values), np.hstack(weights) if weights else None)


# From a file.


@dataclass(frozen=True, eq=False)
class RawRows:
    """What the file holds in the first row of each band, and in one column of each bin."""

    frames: np.ndarray  # (view, band, column of the file)
    dark: np.ndarray  # (band, column of the file): the mean of the darks, or the level that stands in for them
    flats: np.ndarray | None  # likewise


def read_from_file(scan: Scan, selection: Selection, mended: Node | None = None) -> Node:
    """The `Subscan` and its `RawRows`, as described work. Paganin's filter and the removal of rings are left out.

    `mended` stands for the scan with further corrections, if those are still to be found.
    """
    scan = scan.without(Paganin)
    flat_field = scan.flat_field
    stretches_by_span = [(scan.rows_to_read(rows), [(rows, height)]) for rows, height in selection.stretches()]
    values_a_view = values_read_a_view(scan, selection)
    if values_a_view == prod(scan.frames.shape[1:]):  # one reading of whole frames costs less than one for each band
        stretches_by_span = [(slice(0, scan.frames.shape[1]), selection.stretches())]
        affordable = max(FEWEST_REFERENCES, READ_VALUES // values_a_view)
        flats = flat_field.with_images(partial(first_few, count=max(2, affordable // max(1, len(flat_field.flats)))))
        flat_field = replace(flats, darks=first_few(flat_field.darks, affordable))

    values_a_span = len(selection.views) * values_a_view / len(stretches_by_span)
    groups = np.array_split(selection.views, min(len(selection.views), ceil(values_a_span / VALUES_A_TASK)))
    means = Means(flat_field, first_home=len(groups) * len(stretches_by_span))
    parts: list[Node] = []
    references = []
    for span, stretches in stretches_by_span:
        reading = _Reading(span, stretches, selection.bin_width)
        references.append(Node(reading.references, (scan, *means.of(selection.views, span)), len(parts), "subscan"))
        for views in groups:
            parts.append(Node(reading.read, (mended or scan, views, *means.of(views, span)), len(parts), "subscan"))
    return Node(_joined, (scan.geometry, selection, len(groups), *references, *parts), 0, "subscan")


def values_read_a_view(scan: Scan, selection: Selection) -> int:
    _, height, width = scan.frames.shape
    spans = [scan.without(Paganin).rows_to_read(rows) for rows, _ in selection.stretches()]
    return min(height, sum(max(span.stop - span.start, scan.frames.chunks[1]) for span in spans)) * width


@dataclass(frozen=True)
class _Reading:
    """A `span` of the file's rows that is read at once, and the `stretches` of the sinogram that are made from it."""

    span: slice
    stretches: list[tuple[slice, int]]
    bin_width: int

    def read(
        self, scan: Scan, views: np.ndarray, dark: np.ndarray | None, *flats: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The line integrals of these views, and their raw values."""
        scan = scan.without(Paganin)
        runs = _runs(views, scan.frames.chunks[0])
        frames = np.concatenate([scan.frames.read(slice(run[0], run[-1] + 1), self.span)[run - run[0]] for run in runs])
        values = []
        for rows, height in self.stretches:
            needed = scan.rows_to_read(rows)
            own = slice(needed.start - self.span.start, needed.stop - self.span.start)
            own_dark = None if dark is None else dark[own]
            own_flats = [flat[own] for flat in flats]
            line_integrals, repaired = scan.corrected(frames[:, own].copy(), views, rows, own_dark, *own_flats)
            is_live = repaired.mean(axis=0) < BLANK_ROW * scan.shape[2] * prod(scan.binning)
            values.append(binned(_without_dead_rows(line_integrals, is_live, height), (height, self.bin_width)))
        return np.hstack(values), self._raw(scan, frames)

    def references(
        self, scan: Scan, dark: np.ndarray | None, *flats: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The raw values of the dark, and of the mean flat."""
        if dark is None:
            shape = self.span.stop - self.span.start, scan.frames.shape[2]
            dark = np.broadcast_to(np.float32(scan.flat_field.offset), shape)
        return self._raw(scan, dark), np.mean([self._raw(scan, flat) for flat in flats], axis=0) if flats else None

    def _raw(self, scan: Scan, images: np.ndarray) -> np.ndarray:
        starts = chain.from_iterable(range(rows.start, rows.stop, height) for rows, height in self.stretches)
        return images[..., :: self.bin_width][..., [scan.file_row(start) - self.span.start for start in starts], :]


def _runs(views: np.ndarray, chunk_views: int) -> list[np.ndarray]:
    """The runs of views that are read together, since they follow each other or share a chunk of the source."""
    is_separate = (np.diff(views) > 1) & (np.diff(views // chunk_views) > 0)
    return np.split(views, np.flatnonzero(is_separate) + 1)


def _without_dead_rows(values: np.ndarray, is_live: np.ndarray, height: int) -> np.ndarray:
    """`values`, in which the mean of a band's live rows has taken the place of its dead ones."""
    for dead in np.flatnonzero(~is_live):
        band = slice(dead - dead % height, dead - dead % height + height)
        if is_live[band].any():
            values[:, dead] = values[:, band][:, is_live[band]].mean(axis=1)
    return values


def _joined(
    whole: Geometry, selection: Selection, groups: int, *results: tuple[np.ndarray, np.ndarray]
) -> tuple[Subscan, RawRows]:
    """The subscan from the tasks' `results`: each span's references, and then each span's groups of views."""
    spans = len(results) // (groups + 1)
    darks, flats = zip(*results[:spans], strict=True)
    values, raw = (
        np.hstack([np.concatenate(parts[first : first + groups]) for first in range(0, len(parts), groups)])
        for parts in zip(*results[spans:], strict=True)
    )
    joint_flats = None if flats[0] is None else np.concatenate(flats)
    return Subscan.of(selection, whole, values), RawRows(raw, np.concatenate(darks), joint_flats)


def has_whole_frames(scan: Scan, views: np.ndarray) -> bool:
    """Whether these frames are affordable. A file of sinograms gives a frame only with all the others."""
    return _affordable_rows(scan, views) >= scan.shape[1]


def _affordable_rows(scan: Scan, views: np.ndarray) -> int:
    views_read = sum(int(run[-1] + 1 - run[0]) for run in _runs(np.unique(views), scan.frames.chunks[0]))
    if views_read <= 2 * len(views):
        return scan.shape[1]
    return max(FEWEST_ROWS, READ_VALUES // (views_read * scan.frames.shape[2] * scan.binning[0]))


def with_few_references(scan: Scan) -> Scan:
    """The scan with as few flats and darks as binned copies of whole frames need."""
    return scan.with_corrections(scan.flat_field.with_images(lambda series: first_few(series[:1], MOST_REFERENCES)))


def coarse_frames(scan: Scan, views: np.ndarray) -> Subscan:
    """Binned copies of a few whole frames, for what a few rows cannot show. The `views` may come in any order."""
    _, rows, columns = scan.shape
    rising, places = np.unique(views, return_inverse=True)
    bin_height = ceil(rows / MOST_BINS)
    bin_width = ceil(columns / MOST_BINS)
    selection = Selection.even(rising, range(rows), (bin_height, bin_width))
    stride = rows // _affordable_rows(scan, views)
    if stride > bin_height:  # some of the rows must do
        selection = Selection.even(rising, range(rows), (stride, bin_width), height=1)

    ((frames, _),) = Immediate().fetch([read_from_file(with_few_references(scan), selection)])
    assert isinstance(frames, Subscan)
    return frames.of_views(places)
