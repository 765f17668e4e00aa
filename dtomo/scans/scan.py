"""An opened scan: where its frames are, its geometry, and how to correct any block of it."""

from dataclasses import dataclass, field
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.nodes import Node
from dtomo.blocks.space import edges_by_size, regions_between
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry
from dtomo.scans.corrections import bad_pixels, flat_field, hardening, outliers, paganin
from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.corrections.binning import binned
from dtomo.scans.corrections.broad_stripes import Rotation
from dtomo.scans.corrections.flat_field import FlatSeries, mean_dark, mean_flat
from dtomo.scans.corrections.roll import Roll
from dtomo.scans.frames import Frames
from dtomo.scans.stated_beam import StatedBeam

if TYPE_CHECKING:
    import dask.array

PIECE_BYTES = 1 << 26
VALUE_BYTES = 4  # frames are read as float32
LARGEST_OVERDRAFT = 4  # times its budget that a piece may take, so as not to split a chunk of the source

Column = TypeVar("Column", float, np.ndarray)


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A scan that `open_scan` has opened. Its frames are read and corrected only when they are asked for.

    Counts I become the line integrals −ln((I − dark) / (flat − dark)). Pass the scan to `reconstruct`, `submit` or
    `sample_scan`, or use `geometry` and `sinogram` with `projector` and `solve`. Members that are not listed here are
    for dtomo's own use.

    Attributes
    ----------
    shape : tuple of int
        That of the sinogram, (view, row, column), after cropping and binning.
    geometry : ParallelBeam, ConeBeam or VectorGeometry
        That of the sinogram. Its axis is in the middle unless it was given: only a run searches for it.
    sinogram : dask.array.Array
        The corrected line integrals, as float32. They are lazy: `numpy.asarray` or `compute()` reads them.
    signal : str
        What the file's values are taken to be: "counts", "transmission" or "line-integrals".
    unit : str or None
        That of the geometry's lengths, such as "micrometer", if it is known.
    notes : list of str
        What was found and what was assumed, each with the option that overrides it where there is one.

    Examples
    --------
    >>> import numpy as np
    >>> import dtomo
    >>> counts = np.full((90, 4, 32), 600, np.uint16)
    >>> scan = dtomo.open_scan(counts, angles="0:180", flats=1100, darks=100, bin=2)
    >>> scan.shape, scan.signal, scan.geometry.pixel_size
    ((90, 2, 16), 'counts', 2.0)
    >>> np.allclose(scan.sinogram.compute(), np.log(2))
    True
    >>> scan.notes[0]
    'Angles: --angles 0:180, taken as degrees since they span 178.'
    """

    name: str
    format: str
    frames: Frames
    file_geometry: Geometry  # before cropping and binning
    signal: str
    rows: range  # of the file, which are used
    columns: range
    views: range | None = None  # of the file, if `frames` holds only some
    binning: tuple[int, int] = (1, 1)  # of rows and of columns
    flats: list[FlatSeries] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    open_beam: float = 1.0  # stands in for the flats if there are none
    offset: float = 0.0  # what the detector reads without any signal, if there are no darks
    stated_beam: list[StatedBeam] = field(default_factory=list)
    beam_levels: np.ndarray | None = None  # what air reads in each view, as a line integral, which is taken off
    blocked_views: tuple[int, ...] = ()  # which a run fills in, and leaves out of the fit
    dead_pixels: bad_pixels.DeadPixels | None = None  # likewise
    remove_outliers: bool = False
    remove_rings: bool = False
    paganin_pixels: float = 0.0  # the length of Paganin's filter, or zero for none
    alignment: Alignment | None = None
    roll: float | None = None  # as the option was given
    lean_deg: float = 0.0  # the roll that is undone: given, stated by a header, or found
    beam_hardening: tuple[float, ...] | None = None  # the coefficients of p, p², …
    ring_axis: float | None = None  # the axis's rough column in the sinogram, for `remove_rings`
    mend: bool | None = None  # as the option was given
    is_prepared: bool = False  # its owner vouches for the values as line integrals
    unit: str | None = None
    geometry_is_given: bool = False
    angles_are_used: bool = True  # and not a stored matrix in their place
    direction_is_known: bool = True
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    center_is_stated: bool = False  # by a header, so that a run still searches for the axis

    @cached_property
    def geometry(self) -> Geometry:
        """That of the sinogram, after cropping and binning."""
        return self.file_geometry.windowed(self.rows, self.columns, self.binning)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the sinogram: (view, row, column)."""
        return self.geometry.shape

    @property
    def may_mend(self) -> bool:
        """Line integrals that were handed over as such keep their meaning, unless mends are asked for."""
        if self.mend is None:
            return not self.is_prepared
        return self.mend

    @property
    def sinogram(self) -> "dask.array.Array":
        """The corrected line integrals, as a lazy Dask array of float32."""
        from dtomo.scans.dask_sinogram import sinogram_of, without_stripes  # Dask's arrays are slow to import

        piece = self.piece()
        sinogram = sinogram_of(corrected_blocks(self, self.regions(piece)), self.shape, piece)
        if self.remove_rings:
            return without_stripes(sinogram, self.rotation, PIECE_BYTES)
        return sinogram

    # Between the sinogram and the file

    def file_column(self, column: Column) -> Column:
        """The column of the file in which a column of the sinogram has its middle."""
        factor = self.binning[1]
        return self.columns.start + (factor - 1) / 2 + column * factor

    def flag_for(self, views: range) -> str:
        """The flag that chooses these views of the sinogram in the file."""
        in_the_file = views
        if self.views is not None:
            in_the_file = self.views[views.start : views.stop]
        flag = f"--views {in_the_file.start}:{in_the_file[-1] + 1}"
        if in_the_file.step > 1:
            flag += f":{in_the_file.step}"
        return flag

    def _unbinned(self, rows: slice) -> slice:
        """The rows of the file that make up some rows of the sinogram."""
        factor = self.binning[0]
        return slice(self.rows.start + rows.start * factor, self.rows.start + rows.stop * factor)

    def file_rows(self, rows: slice) -> slice:
        """What must be read of the file for some rows of the sinogram."""
        height = self.frames.shape[1]
        if self._needs_whole_frames:
            return slice(0, height)
        wanted = self._unbinned(rows)
        if self.lean_deg:
            wanted = self.lean.rows_for(wanted)
        reach = outliers.REACH if self.remove_outliers else 0
        return slice(max(0, wanted.start - reach), min(height, wanted.stop + reach))

    @property
    def rotation(self) -> Rotation | None:
        """What the removal of stripes needs to know, so as to spare the object's own rings."""
        geometry = self.geometry
        if self.ring_axis is None or not isinstance(geometry, CircularGeometry):
            return None
        if geometry.center_given and not self.center_is_stated:
            return Rotation(float(np.mean(geometry.center)), geometry.angles_deg)
        return Rotation(self.ring_axis, geometry.angles_deg)

    @property
    def lean(self) -> Roll:
        """A cone's frames turn about the row that is level with the source, which so stays where it is."""
        _, height, width = self.frames.shape
        pivot_row = (height - 1) / 2
        if isinstance(self.file_geometry, ConeBeam):
            pivot_row = self.file_geometry.center_row
        return Roll(self.lean_deg, (height, width), pivot_row)

    @property
    def _needs_whole_frames(self) -> bool:
        return bool(self.paganin_pixels) or self.alignment is not None

    def flats_for(self, views: slice) -> dict[int, FlatSeries]:
        """The series of flats that lie among or next to some views, by their numbers."""
        places = [place for place, _ in self.flats]
        first, last = np.searchsorted(places, [views.start, views.stop - 1])
        numbers = range(max(0, int(first) - 1), min(len(places), int(last) + 1))
        return {number: self.flats[number] for number in numbers}

    # Cutting it into pieces

    def piece(self, budget: int = PIECE_BYTES) -> tuple[int, int]:
        """Views and rows to correct at once: whole chunks of the source, and about `budget` bytes."""
        views, rows, _ = self.shape
        _, height, width = self.frames.shape
        chunk_views, chunk_rows, _ = self.frames.chunks
        chunk_views = min(chunk_views, views)
        chunk_rows = min(chunk_rows, rows)
        row_bytes = VALUE_BYTES * width * self.binning[0]

        if self._needs_whole_frames:
            frame_bytes = VALUE_BYTES * height * width
        elif self.lean_deg:
            # An upright band needs rows of the file to either side. It is kept tall enough to be worth reading those.
            margin = ceil(2 * self.lean.reach / self.binning[0])
            rows = min(rows, max(2 * margin, budget // (chunk_views * row_bytes) - margin))
            frame_bytes = (rows + margin) * row_bytes
            chunk_views = min(chunk_views, max(1, budget // frame_bytes))
        else:
            frame_bytes = rows * row_bytes
            if chunk_views * frame_bytes > budget:  # the rows must be cut too
                chunks_down = max(1, budget // (chunk_views * row_bytes * chunk_rows))
                return chunk_views, min(rows, chunks_down * chunk_rows)

        if chunk_views * frame_bytes > LARGEST_OVERDRAFT * budget:
            chunk_views = 1
        chunks_along = max(1, budget // (chunk_views * frame_bytes))
        return min(views, chunks_along * chunk_views), rows

    def regions(self, piece: tuple[int, int]) -> list[Region]:
        """The (view, row) of all pieces of this size."""
        return regions_between(map(edges_by_size, self.shape[:2], piece))

    # Correcting a block

    def correct(
        self, views: slice, rows: slice, dark: np.ndarray | None = None, *flats: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals, and how many pixels were repaired in each (view, row).

        `dark` and `flats` are means, from `mean_dark` and `mean_flat`. There is a flat for each of `flats_for(views)`.
        """
        return self.corrected(self.frames.read(views, self.file_rows(rows)), views, rows, dark, *flats)

    def corrected(
        self, values: np.ndarray, views: slice, rows: slice, dark: np.ndarray | None = None, *flats: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `correct`, for the `values` of `file_rows(rows)` that have been read already. They are overwritten."""
        rows_read = self.file_rows(rows)
        dark_level = np.float32(self.offset) if dark is None else dark
        values -= dark_level

        if self.dead_pixels is not None:
            values[:, self.dead_pixels.mask(rows_read)] = np.nan

        is_intensity = self.signal != "line-integrals"
        if is_intensity:
            with np.errstate(all="ignore"):  # what cannot be divided is bad, and is repaired
                self._to_transmission(values, views, dark_level, flats)
                bad = bad_pixels.in_transmission(values)
            bad_pixels.repair(values, bad, otherwise=1.0)
        else:
            bad = ~np.isfinite(values)
            bad_pixels.repair(values, bad, otherwise=0.0)

        if self.remove_outliers:
            bad |= outliers.remove_outliers(values)
        if self.paganin_pixels:
            paganin.retrieve_phase(values, self.paganin_pixels)
        if is_intensity:
            np.log(values, out=values)
            np.negative(values, out=values)
        if self.beam_levels is not None:
            values -= self.beam_levels[views, None, None]
        if self.beam_hardening is not None:
            hardening.linearise(values, self.beam_hardening)
        if self.alignment is not None:
            self.alignment.apply(values, views)

        wanted = self._unbinned(rows)
        if self.lean_deg:
            values = self.lean.upright(values, rows_read, wanted)
            bad = self.lean.upright_marks(bad, rows_read, wanted)
            rows_read = wanted
        window = (
            slice(None),
            slice(wanted.start - rows_read.start, wanted.stop - rows_read.start),
            slice(self.columns.start, self.columns.stop),
        )
        repaired_in_file_rows = np.count_nonzero(bad[window], axis=2)
        repaired = repaired_in_file_rows.reshape(len(values), -1, self.binning[0]).sum(axis=2)
        return binned(values[window], self.binning), repaired

    def _to_transmission(
        self, values: np.ndarray, views: slice, dark: np.ndarray | np.float32, flats: tuple[np.ndarray, ...]
    ) -> None:
        if flats:
            places = [place for place, _ in self.flats_for(views).values()]
            flat_field.divide_by_flats(values, views, dark, flats, places)
        else:
            values /= self.open_beam - dark

    def read(self, views: slice, rows: slice) -> np.ndarray:
        """A corrected block, with the means taken here. That suits a single block, and not a whole pass."""
        rows_read = self.file_rows(rows)
        dark = mean_dark(self.darks, rows_read)
        flats = [mean_flat(series, rows_read) for _, series in self.flats_for(views).values()]
        line_integrals, _ = self.correct(views, rows, dark, *flats)
        return line_integrals

    # Showing it

    def facts(self) -> dict[str, str]:
        """What was found, for people."""
        geometry = self.geometry
        views, rows, columns = self.shape
        _, height, width = self.frames.shape
        facts = {"Format": self.format, "Images": f"{views:,} of {height}×{width}, {self.frames.dtype.name}"}
        if (rows, columns) != (height, width):
            facts["Used"] = (
                f"rows {self.rows.start}:{self.rows.stop} and columns {self.columns.start}:{self.columns.stop}, "
                f"as {rows}×{columns}"
            )
        if not geometry.is_cone:
            facts["Beam"] = "parallel"
        else:
            facts["Beam"] = "cone" if rows > 1 else "fan"
        if isinstance(geometry, ConeBeam):
            facts["Beam"] += (
                f", source to axis {geometry.source_to_axis:g}, source to detector {geometry.source_to_detector:g}"
            )
        if isinstance(geometry, CircularGeometry):
            facts["Angles"] = f"{geometry.angles_deg.min():g}° to {geometry.angles_deg.max():g}°"
        facts["Pixel size"] = f"{geometry.pixel_size:g} {self.unit or '(no unit)'}"
        facts["Values"] = self.signal.replace("-", " ")
        return facts

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import card, image_tag

        views, rows, _ = self.shape
        if rows > 1:
            projection = self.read(slice(views // 2, views // 2 + 1), slice(0, rows))[0]
            picture = image_tag(projection, "a projection")
        else:
            sinogram = self.read(slice(0, views), slice(0, 1))[:, 0]
            picture = image_tag(sinogram, "the sinogram")
        return card(f"Scan {self.name}", self.facts(), [picture], self.notes)

    def __repr__(self) -> str:
        return f"<{self.format} scan {self.name}: {self.geometry!r}>"


def corrected_blocks(scan: Scan, regions: list[Region]) -> list[Node]:
    """For each region of (view, row), what `Scan.correct` returns, as described work.

    All blocks of the same rows share the means of their flats and darks.
    """
    means: dict[tuple[int | None, int], Node] = {}  # by the number of the flats, or None for the darks, and first row

    def shared_mean(number: int | None, series: list[Frames], rows: slice) -> Node:
        key = (number, rows.start)
        if key not in means:
            average = mean_dark if number is None else mean_flat
            home = len(regions) + len(means)  # a task of its own, after those of the blocks
            means[key] = Node(average, (series, scan.file_rows(rows)), home, "average_flats")
        return means[key]

    blocks = []
    for home, (views, rows) in enumerate(regions):
        dark = shared_mean(None, scan.darks, rows) if scan.darks else None
        flats = [shared_mean(number, series, rows) for number, (_, series) in scan.flats_for(views).items()]
        blocks.append(Node(scan.correct, (views, rows, dark, *flats), home, "correct"))
    return blocks
