"""A sinogram that is stored nowhere. Whatever is asked for is read from the frames, and corrected on its way."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dtomo import recycling
from dtomo.array_types import ArraySource, Region
from dtomo.blocks.space import edges_by_size, slices_between
from dtomo.scans.frames import Frames
from dtomo.scans.scan import Scan

BYTES_AT_ONCE = 1 << 23  # of the frames. The C library keeps that much for the next read, and more would be fresh.
FEWEST_VIEWS = 32
DARK = 0  # among the references. The mean of each series of flats follows it.


@dataclass(frozen=True)
class CorrectedFrames:
    """The line integrals of a `scan` whose corrections reach no other row, and before any second pass.

    `frames` are the scan's own, or a copy whose first row is `first_row` of the file. `references` are the means of the
    darks and the flats, in the rows that the scan uses.
    """

    scan: Scan
    frames: Frames
    first_row: int
    references: ArraySource

    dtype = np.dtype(np.float32)

    @classmethod
    def of(cls, scan: Scan, references: ArraySource, copy: ArraySource | None) -> "CorrectedFrames":
        """It goes to every task, and so leaves behind what it need not read."""
        no_frames = Frames(np.empty((0, *scan.frames.shape[1:])))  # which still tell a frame's size
        no_images = scan.flat_field.with_images(lambda series: [no_frames] * bool(series))
        light = replace(scan.with_corrections(no_images), frames=no_frames, files=[])
        if copy is None:
            return cls(light, scan.frames, 0, references)
        return cls(light, Frames(copy), scan.rows.start, references)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        views, rows, columns = (*region, slice(None), slice(None))[:3]
        numbers = np.arange(self.shape[0])[views]
        first, stop, _ = rows.indices(self.shape[1])
        values = recycling.empty((len(numbers), max(0, stop - first), self.shape[2]))
        if values.size:
            self._fill(values, numbers, slice(first, stop))
        return values[:, :, columns]

    def _fill(self, values: np.ndarray, views: np.ndarray, rows: slice) -> None:
        scan = self.scan
        flat_field = scan.flat_field
        read = scan.rows_to_read(rows)
        dark = self._reference(DARK, read) if flat_field.darks else None
        flats = {number: self._reference(DARK + 1 + number, read) for number in flat_field.series_for(views)}

        for some in slices_between(edges_by_size(len(views), self._views_at_once(read))):
            stored = self.frames.as_stored(views[some], _counted_from(self.first_row, read))
            own_flats = [flats[number] for number in flat_field.series_for(views[some])]
            for tile, line_integrals, _ in scan.corrected_tiles(stored, views[some], rows, dark, *own_flats):
                values[some][tile] = line_integrals

    def _reference(self, place: int, rows: slice) -> np.ndarray:
        return np.asarray(self.references[place : place + 1, _counted_from(self.scan.rows.start, rows)][0])

    def _views_at_once(self, rows: slice) -> int:
        """Whole chunks, and enough to share the work on their flats."""
        view_bytes = (rows.stop - rows.start) * self.frames.shape[2] * self.frames.dtype.itemsize
        chunk = self.frames.chunks[0]
        return chunk * ceil(max(FEWEST_VIEWS, BYTES_AT_ONCE // view_bytes) / chunk)


def _counted_from(first: int, rows: slice) -> slice:
    return slice(rows.start - first, rows.stop - first)
