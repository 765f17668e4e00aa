"""Binned copies of a few of a scan's frames, for what a few rows cannot show."""

from dataclasses import replace
from math import ceil

import numpy as np

from dtomo.scans.corrections.flat_field import mean_dark, mean_flat
from dtomo.scans.lean_fit import Lattice
from dtomo.scans.scan import Scan

MOST_BINS = 192  # along a side
MOST_REFERENCES = 4  # of each series of flats or darks, since binning averages much of their noise
READ_VALUES = 1 << 25  # where a frame cannot be read without many others
FEWEST_ROWS = 8


def coarse_frames(scan: Scan, views: np.ndarray) -> tuple[np.ndarray, Lattice]:
    """The line integrals of these views, as (view, row, column), and where their bins lie in the sinogram."""
    scan = replace(
        scan,
        paganin_pixels=0.0,
        flats=[(place, [series[0].take(slice(MOST_REFERENCES))]) for place, series in scan.flats],
        darks=[frames.take(slice(MOST_REFERENCES)) for frames in scan.darks[:1]],
    )
    _, rows, columns = scan.shape
    bin_width = ceil(columns / MOST_BINS)
    bin_height = ceil(rows / MOST_BINS)
    runs = _runs(views, scan.frames.chunks[0])

    stride = _affordable_stride(scan, sum(run.stop - run.start for run in runs), len(views))
    if stride > bin_height:
        starts = np.arange(stride // 2, rows, stride)
        bands = [slice(start, start + 1) for start in starts.tolist()]
        bin_height = 1
    else:
        starts = np.arange(rows // bin_height) * bin_height
        bands = [slice(0, len(starts) * bin_height)]
    frames = np.concatenate([_binned_band(scan, views, runs, band, (bin_height, bin_width)) for band in bands], axis=1)

    factor = scan.binning[0]
    pivot = (scan.lean.pivot_row - scan.rows.start - (factor - 1) / 2) / factor
    down = starts + (bin_height - 1) / 2 - pivot
    across = np.arange(frames.shape[2]) * bin_width + (bin_width - 1) / 2
    return frames, Lattice(down, across)


def _runs(views: np.ndarray, chunk_views: int) -> list[slice]:
    """Views that share a chunk of the source are read together."""
    chunks = views // chunk_views
    together = [views[chunks == chunk] for chunk in np.unique(chunks)]
    return [slice(int(run.min()), int(run.max()) + 1) for run in together]


def _affordable_stride(scan: Scan, views_read: int, views_wanted: int) -> int:
    """A file of sinograms gives a frame only with all the others, so some of its rows must do."""
    rows = scan.shape[1]
    if views_read <= 2 * views_wanted:
        return 1
    affordable_rows = READ_VALUES // (views_read * scan.frames.shape[2] * scan.binning[0])
    return max(1, rows // max(FEWEST_ROWS, affordable_rows))


def _binned_band(scan: Scan, views: np.ndarray, runs: list[slice], band: slice, bins: tuple[int, int]) -> np.ndarray:
    bin_height, bin_width = bins
    rows = (band.stop - band.start) // bin_height
    columns = scan.shape[2] // bin_width
    rows_read = scan.file_rows(band)
    dark = mean_dark(scan.darks, rows_read)
    flats: dict[int, np.ndarray] = {}
    result = np.empty((len(views), rows, columns), np.float32)
    for run in runs:
        block = scan.frames.read(run, rows_read)
        for place in np.flatnonzero((views >= run.start) & (views < run.stop)):
            view = slice(int(views[place]), int(views[place]) + 1)
            needed = scan.flats_for(view)
            flats = {number: flat for number, flat in flats.items() if number in needed}
            for number in needed.keys() - flats.keys():
                flats[number] = mean_flat(needed[number][1], rows_read)
            frame = block[[view.start - run.start]]
            values = scan.corrected(frame, view, band, dark, *(flats[number] for number in needed))[0]
            whole_bins = values[0, :, : columns * bin_width]
            result[place] = (
                whole_bins.reshape(rows, bin_height, -1).mean(axis=1).reshape(rows, columns, -1).mean(axis=2)
            )
    return result
