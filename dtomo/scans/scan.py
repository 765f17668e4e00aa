"""An opened scan: where its frames are, its geometry, and its corrections, which it applies to any block of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.executors import Immediate
from dtomo.blocks.nodes import Node
from dtomo.blocks.space import edges_by_size, pieces_of, regions_between
from dtomo.errors import DtomoError
from dtomo.geometry import CircularGeometry, Geometry
from dtomo.geometry.adjusting import OFF_THE_CIRCLE, Adjustment, adjusted, as_text, can_stay_circular, drift
from dtomo.options.spelling import Spelt
from dtomo.scans.corrections.alignment import Alignment
from dtomo.scans.corrections.beam_levels import StatedBeam
from dtomo.scans.corrections.broad_stripes import Rotation
from dtomo.scans.corrections.correction import Block, Correction
from dtomo.scans.corrections.flat_field import FlatField, mean_dark, mean_flat
from dtomo.scans.corrections.registry import CORRECTIONS
from dtomo.scans.corrections.resampling import binned
from dtomo.scans.corrections.roll import Roll
from dtomo.scans.corrections.stripes import Stripes
from dtomo.scans.frames import Frames, as_float

if TYPE_CHECKING:
    import dask.array

PIECE_BYTES = 1 << 26
VALUE_BYTES = 4  # frames are read as float32
LARGEST_OVERDRAFT = 4  # times its budget that a piece may take, so as not to split a chunk of the source
SLIGHT_OVERLAP = 2  # rows that neighbouring pieces both read, and that are not worth taller pieces

LEAST_LAMINOGRAPHY_DEG = 5.0

TILE_VALUES = 1 << 19
VIEWS_A_TILE = 64  # that share the work on their flats

Column = TypeVar("Column", float, np.ndarray)
Kind = TypeVar("Kind", bound=Correction)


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
    corrections: tuple[Correction, ...]  # in the order of `CORRECTIONS`
    rows: range  # of the file, which are used
    columns: range
    views: range | None = None  # of the file, if `frames` holds only some
    binning: tuple[int, int] = (1, 1)  # of rows and of columns
    blocked_views: tuple[int, ...] = ()  # which a run fills in, and leaves out of the fit
    stated_beam: list[StatedBeam] = field(default_factory=list)
    mend: bool | None = None  # as the option was given
    unit: str | None = None
    geometry_is_given: bool = False
    direction_is_known: bool = True
    turns_the_other_way: bool = False  # see `RawScan`, also for the next
    other_signs: Mapping[str, Adjustment] = field(default_factory=dict)
    turned_signs: tuple[str, ...] = ()  # those of them that the data have asked for
    center_is_stated: bool = False  # by a header, so that a run still searches for the axis
    adjustment: Adjustment = field(default_factory=dict)  # that has been made, as `--adjust` gives it
    path: Adjustment = field(default_factory=dict)  # the part of that which --pitch or --laminography gave
    circle: CircularGeometry | None = None  # the file's geometry, if that adjustment has led off it
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # the public name of its notices
    location: str | None = None  # as it was named, unless it is an array
    opened_with: Mapping[str, Spelt] = field(default_factory=dict)  # the options
    times: np.ndarray | None = None  # of each view, in seconds
    stage: Mapping[str, np.ndarray] = field(default_factory=dict)  # see `RawScan`

    @cached_property
    def geometry(self) -> Geometry:
        """The geometry of the sinogram, after cropping and binning. It hands the unit on to a changed sinogram."""
        geometry = self.file_geometry.windowed(self.rows, self.columns, self.binning)
        geometry.unit = self.unit
        return geometry

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sinogram: (view, row, column)."""
        return self.geometry.shape

    @property
    def signal(self) -> str:
        """What the file's values are taken to be."""
        return self.flat_field.signal

    @property
    def sinogram(self) -> "dask.array.Array":
        """The corrected line integrals, as a lazy Dask array of float32."""
        from dtomo.scans.dask_sinogram import by_rows, sinogram_of  # Dask's arrays are slow to import

        piece = self.piece()
        sinogram = sinogram_of(corrected_blocks(self, self.regions(piece)), self.shape, piece)
        if self.needs_a_second_pass:
            return by_rows(self.without_frames().second_pass, sinogram, PIECE_BYTES)
        return sinogram

    @property
    def may_mend(self) -> bool:
        """Line integrals that were handed over as such keep their meaning, unless mends are asked for."""
        if self.mend is None:
            return not self.flat_field.is_prepared
        return self.mend

    @property
    def is_likely_reversed(self) -> bool:
        """Whether it is to be reversed unless the data speak against that."""
        return self.turns_the_other_way and not self.direction_is_known

    @property
    def has_a_path(self) -> bool:
        """Whether it is a helix or laminography, and not merely a circle with a flaw."""
        return (
            bool(self.path) or "rise" in self.adjustment or abs(self.adjustment.get("tip", 0)) >= LEAST_LAMINOGRAPHY_DEG
        )

    @property
    def center_is_given(self) -> bool:
        """Whether the user has said where the axis is."""
        is_given = (self.circle or self.file_geometry).center_given or "center" in self.adjustment
        return is_given and not self.center_is_stated

    # Its corrections

    def correction(self, kind: type[Kind]) -> Kind | None:
        """Its correction of this kind, if it has one."""
        return next((own for own in self.corrections if isinstance(own, kind)), None)

    @property
    def flat_field(self) -> FlatField:
        flat_field = self.correction(FlatField)
        assert flat_field is not None
        return flat_field

    @property
    def roll(self) -> Roll:
        """The roll that is undone, which may be one of zero degrees."""
        return self.correction(Roll) or Roll.of(0.0, self.file_geometry)

    def with_corrections(self, *corrections: Correction | None) -> "Scan":
        """The scan with these too, each in the place of any other of its kind."""
        by_kind = {type(own): own for own in (*self.corrections, *corrections) if own is not None}
        return replace(self, corrections=tuple(by_kind[kind] for kind in sorted(by_kind, key=CORRECTIONS.index)))

    def without(self, kind: type[Correction]) -> "Scan":
        return replace(self, corrections=tuple(own for own in self.corrections if not isinstance(own, kind)))

    def fingerprint(self) -> dict[str, object]:
        """All that makes its sinogram from its file. A run can resume only another with the same."""
        choices: dict[str, object] = {
            "rows": self.rows,
            "columns": self.columns,
            "binning": self.binning,
            "views": self.views,
            "mend": self.mend,
        }
        if self.adjustment:
            choices["adjustment"] = sorted(self.adjustment.items())
        for kind in CORRECTIONS:
            own = self.correction(kind)
            choices.update(kind.fingerprint_if_absent if own is None else own.fingerprint())
        return choices

    # Other versions of it

    def with_views(self, views: range) -> "Scan":
        """The scan of some of the views."""
        kept = slice(views.start, views.stop, views.step)
        return replace(
            self,
            views=views if self.views is None else self.views[kept],
            frames=self.frames.take(kept),
            times=None if self.times is None else self.times[kept],
            stage={axis: meters[kept] for axis, meters in self.stage.items()},
            file_geometry=self.file_geometry.take_views(kept),
            circle=self.circle and self.circle.take_views(kept),
            corrections=tuple(own.of_views(kept) for own in self.corrections),
            stated_beam=[replace(reading, ratios=reading.ratios[kept]) for reading in self.stated_beam],
        )

    def with_rows(self, rows: slice) -> "Scan":
        """The scan of some rows of the sinogram."""
        return replace(self, rows=range(self.file_row(rows.start), self.file_row(rows.stop)))

    def centered(self, center: np.ndarray) -> "Scan":
        """The scan with its axis in this column of the file, or in one for each row."""
        if self.circle is not None:
            about_it = {name: value for name, value in self.adjustment.items() if name != "center"}
            circle = self.circle.replace(center=center)
            return replace(self, file_geometry=adjusted(circle, about_it), circle=circle, center_is_stated=False)
        geometry = self.file_geometry.circular
        if geometry is None:
            raise DtomoError("A VectorGeometry says itself where the axis is, and takes no center.")
        scan = replace(self, file_geometry=geometry.replace(center=center), center_is_stated=False)
        if alignment := self.correction(Alignment):
            scan = scan.with_corrections(alignment.about(float(center.mean()), geometry.angles_deg))
        if self.correction(Stripes) and scan.geometry.center is not None:
            scan = scan.with_corrections(Stripes(Rotation(float(np.mean(scan.geometry.center)), geometry.angles_deg)))
        return scan

    def adjusted(self, by: Adjustment) -> "Scan":
        """The scan with these changes to its geometry. Its frames are moved and turned if that keeps it circular."""
        geometry = self.file_geometry
        total = {name: self.adjustment.get(name, 0) + by.get(name, 0) for name in {**self.adjustment, **by}}
        scan = replace(self, adjustment=total, center_is_stated=self.center_is_stated and "center" not in by)
        if not can_stay_circular(geometry, by):
            return replace(scan, file_geometry=adjusted(geometry, by), circle=geometry.circular or self.circle)

        on_the_circle = adjusted(geometry, {name: value for name, value in by.items() if name not in OFF_THE_CIRCLE})
        scan = replace(scan, file_geometry=on_the_circle)
        if degrees := self.roll.degrees + by.get("roll", 0):
            scan = scan.with_corrections(Roll.of(degrees, on_the_circle, is_given=self.roll.is_given))
        if (rise := drift(geometry.views, by, "up")).any():
            so_far = self.correction(Alignment) or Alignment(np.zeros((geometry.views, 2)))
            scan = scan.with_corrections(replace(so_far, shifts=so_far.shifts + rise[:, None] * [1, 0]))
        return scan

    def flag_to_adjust(self, by: Adjustment) -> str:
        """The `--adjust` that gives the scan these changes too."""
        total = self.adjusted(by).adjustment
        return f"--adjust {as_text({name: value - self.path.get(name, 0) for name, value in total.items()})}"

    def with_other_signs(self, origins: Sequence[str]) -> "Scan":
        """The scan as if its header had been read with the other sign for these settings."""
        geometry = self.file_geometry
        for origin in origins:
            geometry = adjusted(geometry, self.other_signs[origin])
        return replace(self, file_geometry=geometry, turned_signs=(*self.turned_signs, *origins))

    def without_frames(self) -> "Scan":
        """A copy that is light to send, for a task that reads the stored sinogram."""
        light = replace(self, frames=Frames(np.empty((0, 0, 0))), files=[])
        return light.with_corrections(FlatField(self.signal))

    # Between the sinogram and the file

    def file_column(self, column: Column) -> Column:
        """The column of the file in which a column of the sinogram has its middle."""
        factor = self.binning[1]
        return self.columns.start + (factor - 1) / 2 + column * factor

    def file_row(self, row: int) -> int:
        """The first of the file's rows that make up a row of the sinogram."""
        return self.rows.start + row * self.binning[0]

    def row_at(self, file_row: int) -> int:
        """The row of the sinogram that `--slice` names by a row of the file."""
        if file_row not in self.rows:
            raise DtomoError(f"--slice is {file_row}, but the rows run from {self.rows.start} to {self.rows.stop - 1}.")
        return (file_row - self.rows.start) // self.binning[0]

    def flag_for(self, views: range) -> str:
        """The flag that chooses these views of the sinogram in the file."""
        in_the_file = views
        if self.views is not None:
            in_the_file = self.views[views.start : views.stop]
        flag = f"--views {in_the_file.start}:{in_the_file[-1] + 1}"
        if in_the_file.step > 1:
            flag += f":{in_the_file.step}"
        return flag

    def rows_to_read(self, rows: slice) -> slice:
        """The rows of the file that the corrections need for some rows of the sinogram."""
        needed = slice(self.file_row(rows.start), self.file_row(rows.stop))
        for correction in reversed(self.corrections):
            needed = correction.reach(needed, self.frames.shape[1])
        return needed

    # Cutting it into pieces

    def piece(self, budget: int = PIECE_BYTES) -> tuple[int, int]:
        """Views and rows to correct at once: whole chunks of the source, and about `budget` bytes."""
        views, rows, _ = self.shape
        _, height, width = self.frames.shape
        chunk_views, chunk_rows, _ = self.frames.chunks
        chunk_views = min(chunk_views, views)
        chunk_rows = min(chunk_rows, rows)
        row_bytes = VALUE_BYTES * width * self.binning[0]
        for_one_row = len(range(height)[self.rows_to_read(slice(rows // 2, rows // 2 + 1))])
        overlap = for_one_row - self.binning[0]

        if overlap and for_one_row == height:
            frame_bytes = VALUE_BYTES * height * width
        elif overlap > SLIGHT_OVERLAP:
            # A piece is kept tall enough to be worth reading the rows to either side.
            margin = ceil(overlap / self.binning[0])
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

    def corrected(
        self, values: np.ndarray, views: np.ndarray, rows: slice, dark: np.ndarray | None, *flats: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The line integrals of some `rows` of the sinogram, and how many pixels were repaired in each (view, row).

        `values` holds the `rows_to_read` of the `views`, and is overwritten. `Means` gives the `dark` and the `flats`.
        """
        wanted = slice(self.file_row(rows.start), self.file_row(rows.stop))
        block = Block(values, views, self.rows_to_read(rows), wanted, dark, flats)
        for correction in self.corrections:
            if not correction.needs_all_views:
                correction.apply(block)

        window = (
            slice(None),
            slice(wanted.start - block.rows.start, wanted.stop - block.rows.start),
            slice(self.columns.start, self.columns.stop),
        )
        is_repaired = block.is_repaired[window]
        repaired_in_file_rows = np.zeros(is_repaired.shape[:2], np.int64)
        has_any = is_repaired.any(axis=2)  # which is rare, and much quicker to tell than how many
        repaired_in_file_rows[has_any] = np.count_nonzero(is_repaired[has_any], axis=1)
        repaired = repaired_in_file_rows.reshape(len(values), -1, self.binning[0]).sum(axis=2)
        return binned(block.values[window], self.binning), repaired

    @property
    def reaches_other_rows(self) -> bool:
        """Whether a correction needs more of the file than a row's own pixels."""
        middle = self.shape[1] // 2
        own = slice(self.file_row(middle), self.file_row(middle + 1))
        return self.rows_to_read(slice(middle, middle + 1)) != own

    def corrected_tiles(
        self, stored: np.ndarray, views: np.ndarray, rows: slice, dark: np.ndarray | None, *flats: np.ndarray
    ) -> Iterator[tuple[Region, np.ndarray, np.ndarray]]:
        """What `corrected` gives for values as they are `stored`, tile by tile, each after its place among them.

        A correction passes over its block several times, which is quick only while that stays in the cache.
        """
        shape = len(views), rows.stop - rows.start
        all_read = self.rows_to_read(rows)
        row_values = stored.shape[2] * self.binning[0]
        height = shape[1]
        if not self.reaches_other_rows:
            height = max(1, min(height, TILE_VALUES // (min(len(views), VIEWS_A_TILE) * row_values)))
        all_series = self.flat_field.series_for(views)
        for tile in pieces_of(shape, (max(1, TILE_VALUES // (height * row_values)), height)):
            own_views = views[tile[0]]
            own_rows = slice(rows.start + tile[1].start, rows.start + tile[1].stop)
            read = self.rows_to_read(own_rows)
            part = slice(read.start - all_read.start, read.stop - all_read.start)
            own_dark = None if dark is None else dark[part]
            own_flats = [flats[number - all_series.start][part] for number in self.flat_field.series_for(own_views)]
            yield tile, *self.corrected(as_float(stored[tile[0], part]), own_views, own_rows, own_dark, *own_flats)

    @property
    def needs_a_second_pass(self) -> bool:
        return any(correction.needs_all_views for correction in self.corrections)

    def second_pass(self, sinogram: np.ndarray) -> np.ndarray:
        """Some rows of the sinogram, after those corrections that need all of their views."""
        views, rows, _ = sinogram.shape
        measured = np.setdiff1d(np.arange(views), self.blocked_views)
        block = Block(sinogram[measured] if self.blocked_views else sinogram, measured, slice(0, rows), slice(0, rows))
        for correction in self.corrections:
            if correction.needs_all_views:
                correction.apply(block)
        if not self.blocked_views:
            return block.values
        sinogram = sinogram.copy()
        sinogram[measured] = block.values
        return sinogram

    def read(self, views: slice, rows: slice) -> np.ndarray:
        """A corrected block, computed in this thread. That suits a single block, and not a whole pass."""
        ((line_integrals, _),) = Immediate().fetch(corrected_blocks(self, [(views, rows)]))
        return np.asarray(line_integrals)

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
        if geometry.circular and geometry.is_cone:
            facts["Beam"] += (
                f", source to axis {geometry.circular.source_to_axis:g}, "
                f"source to detector {geometry.circular.source_to_detector:g}"
            )
        if rise := self.adjustment.get("rise"):
            facts["Pitch"] = f"{rise * self.file_geometry.pixel_at_axis:.6g}"
        if tip := self.adjustment.get("tip"):
            facts["Axis's tip"] = f"{tip:g}°"
        if geometry.angles_deg is not None:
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


class Means:
    """The means of a scan's darks and flats, as described work. All blocks of the same rows share them."""

    def __init__(self, flat_field: FlatField, first_home: int) -> None:
        self.flat_field = flat_field
        self.first_home = first_home  # each mean is a task of its own, after those of the blocks
        self._nodes: dict[tuple[int | None, int, int], Node] = {}  # by the series of flats or None, and by the rows

    def of(self, views: np.ndarray, rows: slice) -> tuple[Node | None, ...]:
        """For these rows of the file: the dark or None, and then a flat for each series that the views need."""
        return self.dark(rows), *(self.flat(number, rows) for number in self.flat_field.series_for(views))

    def dark(self, rows: slice) -> Node | None:
        darks = self.flat_field.darks
        return self._mean(None, darks, rows) if darks else None

    def flat(self, number: int, rows: slice) -> Node:
        _, series = self.flat_field.flats[number]
        return self._mean(number, series, rows)

    def _mean(self, number: int | None, series: list[Frames], rows: slice) -> Node:
        key = number, rows.start, rows.stop
        if key not in self._nodes:
            average = mean_dark if number is None else mean_flat
            self._nodes[key] = Node(average, (series, rows), self.first_home + len(self._nodes), "average_flats")
        return self._nodes[key]


def corrected_blocks(scan: Scan, regions: list[Region]) -> list[Node]:
    """For each region of (view, row), what `Scan.corrected` returns, as described work."""
    means = Means(scan.flat_field, first_home=len(regions))
    blocks = []
    for home, (views, rows) in enumerate(regions):
        numbers = np.arange(scan.shape[0])[views]
        references = means.of(numbers, scan.rows_to_read(rows))
        blocks.append(Node(_read_and_correct, (scan, numbers, rows, *references), home, "correct"))
    return blocks


def _read_and_correct(
    scan: Scan, views: np.ndarray, rows: slice, dark: np.ndarray | None, *flats: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return scan.corrected(scan.frames.read(views, scan.rows_to_read(rows)), views, rows, dark, *flats)
