"""The bounded part of a scan that the checks look at: a few bands of rows, in all views if that is affordable."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, prod

import numpy as np

from dtomo.blocks.nodes import Node
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry, VectorGeometry
from dtomo.scans.checks.detector_survey import first_few, survey_of
from dtomo.scans.corrections.bad_pixels import DeadPixels
from dtomo.scans.corrections.blanks import BLANK_ROW
from dtomo.scans.corrections.flat_field import mean_dark, mean_flat
from dtomo.scans.scan import Scan
from dtomo.store import files

FEWEST_BANDS = 3
MOST_BANDS = 8
MOST_BAND_ROWS = 4
SAMPLED_VALUES = 1 << 23  # of the file, in all bands, unless the fewest bands hold more
READ_VALUES = 1 << 25  # that may be decoded for them, where a file cannot be read by rows
FEWEST_VIEWS = 96
FEWEST_REMOTE_VIEWS = 24
VALUES_A_TASK = 1 << 24
COARSE_COLUMNS = 384
FEWEST_REFERENCES = 24  # flats or darks, where they must be read whole
BEAMS = {False: "parallel", True: "cone"}


@dataclass(frozen=True, eq=False)
class Sample:
    """A band is the mean of a few neighbouring rows. In parallel beam that is a true sinogram, with less noise."""

    scan: Scan  # with the mends of the checks so far. Its frames are not to be read.
    views: np.ndarray  # the numbers of the views, in rising order
    bands: list[slice]  # rows of the sinogram
    values: np.ndarray  # (view, band, column): corrected line integrals, without Paganin's filter or ring removal
    raw: np.ndarray  # (view, band, column of the file): the first row of each band, as the file has it
    flats: np.ndarray | None  # (band, column of the file): the mean of the flats in those rows
    dark: np.ndarray  # likewise, or the level that stands in for the darks

    @cached_property
    def geometry(self) -> Geometry:
        """That of the sinogram, with the sampled views."""
        geometry = self.scan.geometry
        if not isinstance(geometry, CircularGeometry):
            return geometry
        geometry = geometry.take_views(self.views)
        if not self.scan.angles_are_used:  # the checks leave the angles of this kind alone
            return VectorGeometry(geometry.vectors(), geometry.detector_shape, beam=BEAMS[geometry.is_cone])
        return geometry

    @property
    def angles_deg(self) -> np.ndarray:
        """Only a circular geometry has them."""
        assert isinstance(self.geometry, CircularGeometry)
        return self.geometry.angles_deg

    @property
    def rows(self) -> np.ndarray:
        """The row of the sinogram in the middle of each band."""
        return np.array([(band.start + band.stop - 1) / 2 for band in self.bands])

    @property
    def coarseness(self) -> int:
        return ceil(self.values.shape[2] / COARSE_COLUMNS)

    @cached_property
    def coarse(self) -> np.ndarray:
        """`values`, with every `coarseness` columns averaged. What does not fill a last bin is dropped."""
        views, bands, columns = self.values.shape
        bins = columns // self.coarseness
        whole_bins = self.values[..., : bins * self.coarseness]
        return whole_bins.reshape(views, bands, bins, self.coarseness).mean(axis=3)

    @cached_property
    def is_dead(self) -> np.ndarray:
        """(band, column of the file): which pixels of `raw` carry no signal in any view."""
        is_dead = np.zeros(self.dark.shape, bool)
        if self.scan.dead_pixels is not None:
            for number, band in enumerate(self.bands):
                row = self.scan.rows.start + band.start * self.scan.binning[0]
                is_dead[number] = self.scan.dead_pixels.mask(slice(row, row + 1))[0]
        return is_dead

    def with_values(self, values: np.ndarray) -> "Sample":
        return replace(self, values=values)

    def without_views(self, is_dropped: np.ndarray) -> "Sample":
        kept = ~is_dropped
        return replace(self, views=self.views[kept], values=self.values[kept], raw=self.raw[kept])


def bands_of(scan: Scan) -> list[slice]:
    """Spread evenly over the height. One of a cone's lies in the plane of the source, where it is a true fan."""
    views, rows, _ = scan.shape
    affordable_rows = SAMPLED_VALUES // (views * scan.frames.shape[2] * scan.binning[0])
    count = min(rows, int(np.clip(affordable_rows, FEWEST_BANDS, MOST_BANDS)))
    thickness = int(np.clip(min(affordable_rows, rows) // count, 1, MOST_BAND_ROWS))
    middles = (np.arange(count) + 0.5) * rows / count - 0.5
    if isinstance(scan.geometry, ConeBeam):
        central = np.clip(scan.geometry.center_row, 0, rows - 1)
        middles[np.argmin(abs(middles - central))] = central
    starts = np.round(middles - (thickness - 1) / 2).clip(0, rows - thickness).astype(int)
    return [slice(start, start + thickness) for start in np.unique(starts).tolist()]


def affordable_views(scan: Scan) -> np.ndarray:
    """All views, unless a few rows of each cost as much to read as the whole scan does."""
    views = scan.shape[0]
    wanted = max(FEWEST_VIEWS, READ_VALUES // _values_read_a_view(scan))
    if any(map(files.is_url, scan.files[:1])):  # where each byte is paid for
        a_quarter = views * scan.shape[1] * scan.binning[0] * scan.frames.shape[2] // 4
        wanted = min(wanted, max(FEWEST_REMOTE_VIEWS, a_quarter // _values_read_a_view(scan)))
    chunk_views = scan.frames.chunks[0]
    if 1.5 * wanted >= views or chunk_views * wanted >= 2 * views:  # to skip views would then skip no chunk
        return np.arange(views)
    return np.linspace(0, views - 1, wanted).round().astype(int)


def _values_read_a_view(scan: Scan) -> int:
    _, height, width = scan.frames.shape
    scan = _unfiltered(scan)
    rows_read = [scan.file_rows(band) for band in bands_of(scan)]
    rows = sum(max(span.stop - span.start, scan.frames.chunks[1]) for span in rows_read)
    return min(rows, height) * width


def _unfiltered(scan: Scan) -> Scan:
    return replace(scan, paganin_pixels=0.0, remove_rings=False)


def sample_of_scan(scan: Scan, views: np.ndarray) -> Node:
    """The `Sample` of these views, as described work. Workers read it, and it stays with them."""
    bands = bands_of(scan)
    plain = _unfiltered(scan)
    references = Node(_references, (plain, bands), 0, "average_flats")
    dead_pixels = Node(_dead_in_all, tuple(survey_of(plain)), 0, "survey")
    tasks = ceil(len(views) * _values_read_a_view(scan) / VALUES_A_TASK)
    parts = [
        Node(_read, (plain, own_views, bands, references, dead_pixels), home, "sample")
        for home, own_views in enumerate(np.array_split(views, min(tasks, len(views))))
    ]
    return Node(_joined, (scan, views, bands, references, dead_pixels, *parts), 0, "sample")


def _dead_in_all(*strips: DeadPixels) -> DeadPixels | None:
    if not any(len(strip.rows) for strip in strips):
        return None
    return DeadPixels(
        rows=np.concatenate([strip.rows for strip in strips]),
        starts=np.concatenate([strip.starts for strip in strips]),
        stops=np.concatenate([strip.stops for strip in strips]),
        width=strips[0].width,
    )


@dataclass(frozen=True)
class _References:
    """For each band, the means of the rows that it needs."""

    darks: list[np.ndarray | None]
    flats: list[list[np.ndarray]]  # of each series


def _references(scan: Scan, bands: list[slice]) -> _References:
    spans = [scan.file_rows(band) for band in bands]
    if not _is_read_whole(scan, spans):
        darks = [mean_dark(scan.darks, span) for span in spans]
        return _References(darks, [[mean_flat(series, span) for _, series in scan.flats] for span in spans])
    affordable = max(FEWEST_REFERENCES, READ_VALUES // prod(scan.frames.shape[1:]))
    dark = mean_dark(first_few(scan.darks, affordable), slice(None))
    flats: list[list[np.ndarray]] = [[] for _ in spans]
    for _, series in scan.flats:
        flat = mean_flat(first_few(series, max(2, affordable // len(scan.flats))), slice(None))
        for of_the_band, span in zip(flats, spans, strict=True):
            of_the_band.append(flat[span].copy())
    if dark is None:
        return _References([None] * len(spans), flats)
    return _References([dark[span].copy() for span in spans], flats)


def _is_read_whole(scan: Scan, spans: list[slice]) -> bool:
    """Whether one reading of the frames costs less than one for each span of rows."""
    rows = sum(max(span.stop - span.start, scan.frames.chunks[1]) for span in spans)
    return rows >= scan.frames.shape[1]


def _read(
    scan: Scan, views: np.ndarray, bands: list[slice], references: _References, dead_pixels: DeadPixels | None
) -> tuple[np.ndarray, np.ndarray]:
    """The `values` and the `raw` of some views."""
    scan = replace(scan, dead_pixels=dead_pixels)
    spans = [scan.file_rows(band) for band in bands]
    values = np.empty((len(views), len(bands), scan.shape[2]), np.float32)
    raw = np.empty((len(views), len(bands), scan.frames.shape[2]), np.float32)
    for places in np.split(np.arange(len(views)), np.flatnonzero(np.diff(views) != 1) + 1):
        run = slice(int(views[places[0]]), int(views[places[-1]]) + 1)
        frames = None
        if _is_read_whole(scan, spans):
            frames = scan.frames.read(run)
        for number, (band, span) in enumerate(zip(bands, spans, strict=True)):
            if frames is None:
                block = scan.frames.read(run, span)
            else:
                block = frames[:, span].copy()
            raw[places, number] = block[:, _first_row(scan, band)]
            flats = [references.flats[number][series] for series in scan.flats_for(run)]
            line_integrals, repaired = scan.corrected(block, run, band, references.darks[number], *flats)
            is_live = repaired.mean(axis=0) < BLANK_ROW * scan.shape[2] * prod(scan.binning)
            if is_live.any():
                line_integrals = line_integrals[:, is_live]
            values[places, number] = line_integrals.mean(axis=1)
    return values, raw


def _first_row(scan: Scan, band: slice) -> int:
    """Where a band's first row lies among the rows that are read for it."""
    return scan.rows.start + band.start * scan.binning[0] - scan.file_rows(band).start


def _joined(
    scan: Scan,
    views: np.ndarray,
    bands: list[slice],
    references: _References,
    dead_pixels: DeadPixels | None,
    *parts: tuple[np.ndarray, np.ndarray],
) -> Sample:
    first_rows = [_first_row(_unfiltered(scan), band) for band in bands]
    dark = np.full((len(bands), scan.frames.shape[2]), scan.offset, np.float32)
    for number, of_the_band in enumerate(references.darks):
        if of_the_band is not None:
            dark[number] = of_the_band[first_rows[number]]
    flats = None
    if scan.flats:
        in_bands = zip(references.flats, first_rows, strict=True)
        flats = np.array([np.mean([flat[row] for flat in series], axis=0) for series, row in in_bands])
    values, raw = zip(*parts, strict=True)
    scan = replace(scan, dead_pixels=dead_pixels)
    return Sample(scan, views, bands, np.concatenate(values), np.concatenate(raw), flats, dark)
