"""The subscan that checks and fits look at: a few bands of rows, in all views if that is affordable."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np

from dtomo.blocks.nodes import Node
from dtomo.estimation.detector_survey import with_dead_pixels
from dtomo.estimation.misfit.small_scan import COLUMNS, SmallScan
from dtomo.estimation.subscan import READ_VALUES, RawRows, Selection, Subscan, read_from_file, values_read_a_view
from dtomo.geometry import VectorGeometry
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.resampling import binned
from dtomo.scans.scan import Scan
from dtomo.store import files

FEWEST_BANDS = 3
MOST_BANDS = 8
MOST_BAND_ROWS = 4
SAMPLED_VALUES = 1 << 23  # of the file, in all bands, unless the fewest bands hold more
FEWEST_VIEWS = 96
FEWEST_REMOTE_VIEWS = 24
COARSE_COLUMNS = 384


@dataclass(frozen=True, eq=False, kw_only=True)
class FileSubscan(Subscan):
    """A subscan with the scan that it was read from, and with the raw values of the first row of each band."""

    scan: Scan  # with the mends of the checks so far
    raw: np.ndarray  # (view, band, column of the file)
    dark: np.ndarray  # (band, column of the file): the mean of the darks, or the level that stands in for them
    flats: np.ndarray | None  # likewise
    is_dead: np.ndarray  # likewise: which pixels carry no signal in any view
    small: SmallScan | None  # for the test of the misfit, unless a stored matrix stands in for the geometry

    @property
    def coarseness(self) -> int:
        return ceil(self.values.shape[2] / COARSE_COLUMNS)

    @cached_property
    def coarse(self) -> np.ndarray:
        """`values`, with every `coarseness` columns averaged."""
        return binned(self.values, (1, self.coarseness))

    @property
    def likeliest_small(self) -> SmallScan:
        """The small copy, in the scanner's own sense of rotation."""
        assert self.small is not None
        return self.small.reversed() if self.scan.is_likely_reversed else self.small

    def of_views(self, places: np.ndarray) -> Self:
        small = self.small
        if small is not None:
            small = small.of_views(np.flatnonzero(np.isin(small.selection.views, self.views[places])))
        return replace(super().of_views(places), raw=self.raw[places], small=small)

    def evened_out(self, levels: np.ndarray) -> Self:
        """The subscan without these levels, of which there is one for each of the scan's views."""
        values = self.values - levels[self.views, None, None].astype(np.float32)
        return replace(self, values=values, small=self.small and self.small.evened_out(levels))


def subscan_for_checks(
    scan: Scan, views: np.ndarray, *, uses_angles: bool = True, small_columns: int | None = COLUMNS
) -> Node:
    """The `FileSubscan` of these views, as described work. Workers read it, and it stays with them.

    `uses_angles` is False if a stored matrix stands in for the geometry. Without `small_columns`, no frames are read
    for the small copy.
    """
    selection = Selection(views, _bands_of(scan))
    surveyed = with_dead_pixels(scan)
    bands = read_from_file(scan, selection, surveyed)
    small = SmallScan.of_frames(scan, views, small_columns, surveyed) if uses_angles and small_columns else None
    return Node(_file_subscan, (bands, small, surveyed, selection, uses_angles), 0, "join")


def _file_subscan(
    read: tuple[Subscan, RawRows], small: SmallScan | None, scan: Scan, selection: Selection, uses_angles: bool
) -> FileSubscan:
    subscan, raw = read
    geometry = subscan.geometry
    if not uses_angles:  # the checks leave the angles of this kind of geometry alone
        beam = "cone" if geometry.is_cone else "parallel"
        subscan = replace(subscan, geometry=VectorGeometry(geometry.vectors(), geometry.detector_shape, beam=beam))
    elif small is None and geometry.circular:
        small = SmallScan.of_bands(scan, subscan)
    is_dead = np.zeros(raw.dark.shape, bool)
    if dead_pixels := scan.correction(DeadPixels):
        rows = [scan.file_row(band.start) for band in selection.bands]
        is_dead = np.concatenate([dead_pixels.mask(slice(row, row + 1)) for row in rows])
    return FileSubscan(
        **vars(subscan), scan=scan, raw=raw.frames, dark=raw.dark, flats=raw.flats, is_dead=is_dead, small=small
    )


def _bands_of(scan: Scan) -> list[slice]:
    """Bands that are spread evenly over the height. One of a cone's lies in the plane of the source."""
    views, rows, _ = scan.shape
    affordable_rows = SAMPLED_VALUES // (views * scan.frames.shape[2] * scan.binning[0])
    count = min(rows, int(np.clip(affordable_rows, FEWEST_BANDS, MOST_BANDS)))
    thickness = int(np.clip(min(affordable_rows, rows) // count, 1, MOST_BAND_ROWS))
    middles = (np.arange(count) + 0.5) * rows / count - 0.5
    if scan.geometry.circular and scan.geometry.is_cone:
        central = np.clip(scan.geometry.center_row, 0, rows - 1)
        middles[np.argmin(abs(middles - central))] = central
    starts = np.round(middles - (thickness - 1) / 2).clip(0, rows - thickness).astype(int)
    return [slice(start, start + thickness) for start in np.unique(starts).tolist()]


def affordable_views(scan: Scan) -> np.ndarray:
    """All views, unless a few rows of each cost as much to read as the whole scan does."""
    views = scan.shape[0]
    values_a_view = values_read_a_view(scan, Selection(np.arange(views), _bands_of(scan)))
    wanted = max(FEWEST_VIEWS, READ_VALUES // values_a_view)
    if any(map(files.is_url, scan.files[:1])):  # where each byte is paid for
        a_quarter = views * scan.shape[1] * scan.binning[0] * scan.frames.shape[2] // 4
        wanted = min(wanted, max(FEWEST_REMOTE_VIEWS, a_quarter // values_a_view))
    chunk_views = scan.frames.chunks[0]
    if 1.5 * wanted >= views or chunk_views * wanted >= 2 * views:  # to skip views would then skip no chunk
        return np.arange(views)
    return np.linspace(0, views - 1, wanted).round().astype(int)
