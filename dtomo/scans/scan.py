"""An opened scan: where its frames are, its geometry, and how to correct any block of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dtomo.blocks.space import Region, edges_by_size, regions_between
from dtomo.geometry import CircularGeometry, ConeBeam, Geometry
from dtomo.scans import corrections
from dtomo.scans.raw import Frames

PIECE_BYTES = 1 << 26
REFERENCE_FRAMES_AT_ONCE = 8


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """`shape`, `geometry`, `sinogram`, `unit` and `notes` are public. Nothing is read until it is asked for."""

    name: str
    format: str
    frames: Frames
    file_geometry: Geometry  # before cropping and binning
    signal: str
    rows: range
    columns: range
    binning: tuple[int, int] = (1, 1)
    flats: list[tuple[float, list[Frames]]] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    open_beam: float = 1.0
    offset: float = 0.0  # what the detector reads without any signal
    remove_outliers: bool = False
    remove_rings: bool = False
    paganin_pixels: float = 0.0
    alignment: Any = None
    unit: str | None = None
    geometry_is_given: bool = False
    direction_is_known: bool = True
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def geometry(self) -> Geometry:
        return self.file_geometry.windowed(self.rows, self.columns, self.binning)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the sinogram: (view, row, column)."""
        return self.geometry.shape

    @property
    def sinogram(self) -> Any:
        """The corrected line integrals, as a lazy Dask array."""
        from dtomo.scans.lazy import lazy_sinogram

        return lazy_sinogram(self)

    def file_column(self, column: Any) -> Any:
        """The column of the file in which a column of the sinogram has its middle."""
        return self.columns.start + (self.binning[1] - 1) / 2 + column * self.binning[1]

    def piece(self, budget: int = PIECE_BYTES) -> tuple[int, int]:
        """Views and rows to correct at once: whole chunks of the source, and about `budget` bytes."""
        (views, rows, _), (chunk_views, chunk_rows, _) = self.shape, self.frames.chunks
        row_bytes = 4 * self.frames.shape[2] * self.binning[0]
        chunk_views, chunk_rows = min(chunk_views, views), min(chunk_rows, rows)
        if not self._needs_whole_frames and chunk_views * rows * row_bytes > budget:
            return chunk_views, min(rows, max(1, budget // (chunk_views * row_bytes * chunk_rows)) * chunk_rows)
        frame_bytes = 4 * self.frames.shape[1] * self.frames.shape[2] if self._needs_whole_frames else rows * row_bytes
        chunk_views = 1 if chunk_views * frame_bytes > 4 * budget else chunk_views
        return min(views, max(1, budget // (chunk_views * frame_bytes)) * chunk_views), rows

    def regions(self, piece: tuple[int, int]) -> list[Region]:
        return regions_between(map(edges_by_size, self.shape[:2], piece))

    @property
    def _needs_whole_frames(self) -> bool:
        return bool(self.paganin_pixels) or self.alignment is not None

    def _wanted(self, rows: slice) -> slice:
        return slice(*(self.rows.start + row * self.binning[0] for row in (rows.start, rows.stop)))

    def file_rows(self, rows: slice) -> slice:
        """What must be read of the file for some rows of the sinogram."""
        wanted, height = self._wanted(rows), self.frames.shape[1]
        reach = height if self._needs_whole_frames else int(self.remove_outliers)
        return slice(max(0, wanted.start - reach), min(height, wanted.stop + reach))

    def flats_for(self, views: slice) -> range:
        """The series of flats that lie among or next to some views."""
        places = [place for place, _ in self.flats]
        first, last = np.searchsorted(places, [views.start, views.stop - 1])
        return range(max(0, int(first) - 1), min(len(places), int(last) + 1))

    def correct(self, views: slice, rows: slice, dark: Any = None, *flats: Any) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals, and how many pixels were repaired in each (view, row).

        `dark` and `flats` are means, from `mean_dark` and `mean_flat`.
        """
        read, wanted = self.file_rows(rows), self._wanted(rows)
        values = self.frames.read(views, read)
        dark = np.float32(self.offset) if dark is None else dark
        values -= dark
        with np.errstate(all="ignore"):
            if self.signal == "line-integrals":
                bad = ~np.isfinite(values)
            else:
                self._normalise(values, views, dark, flats)
                bad = ~((values > 0) & (values < corrections.LARGEST_TRANSMISSION))
        corrections.repair(values, bad, 0.0 if self.signal == "line-integrals" else 1.0)
        if self.remove_outliers:
            bad |= corrections.remove_outliers(values)
        if self.paganin_pixels:
            corrections.paganin(values, self.paganin_pixels)
        if self.signal != "line-integrals":
            np.negative(np.log(values, out=values), out=values)
        if self.alignment is not None:
            self.alignment.apply(values, views)
        window = (
            slice(None),
            slice(wanted.start - read.start, wanted.stop - read.start),
            slice(self.columns.start, self.columns.stop),
        )
        repaired = np.count_nonzero(bad[window], axis=2).reshape(len(values), -1, self.binning[0]).sum(axis=2)
        return corrections.binned(values[window], self.binning), repaired

    def _normalise(self, values: np.ndarray, views: slice, dark: Any, flats: tuple[np.ndarray, ...]) -> None:
        """The beam drifts, so a view's flat is interpolated between the series before it and after it."""
        if not flats:
            values /= self.open_beam - dark
            return
        gains = [corrections.usable_gain(flat, dark) for flat in flats]
        places = [self.flats[series][0] for series in self.flats_for(views)]
        for frame, at in zip(
            values, np.interp(range(views.start, views.stop), places, range(len(places))), strict=True
        ):
            before, share = int(at), np.float32(at % 1)
            frame /= gains[before] + share * (gains[before + 1] - gains[before]) if share else gains[before]

    def read(self, views: slice, rows: slice) -> np.ndarray:
        """A corrected block, with the means taken here. That suits a single block, and not a whole pass."""
        flats = (mean_flat(self.flats[number][1], self.file_rows(rows)) for number in self.flats_for(views))
        return self.correct(views, rows, mean_dark(self.darks, self.file_rows(rows)), *flats)[0]

    def facts(self) -> dict[str, str]:
        """What was found, for people."""
        geometry, (views, rows, columns) = self.geometry, self.shape
        facts = {
            "Format": self.format,
            "Images": f"{views:,} of {'×'.join(map(str, self.frames.shape[1:]))}, {self.frames.dtype.name}",
        }
        if (rows, columns) != self.frames.shape[1:]:
            facts["Used"] = (
                f"rows {self.rows.start}:{self.rows.stop} and columns {self.columns.start}:{self.columns.stop}, "
                f"as {rows}×{columns}"
            )
        facts["Beam"] = "parallel" if not geometry.is_cone else "cone" if rows > 1 else "fan"
        if isinstance(geometry, ConeBeam):
            facts["Beam"] += (
                f", source to axis {geometry.source_to_axis:g}, source to detector {geometry.source_to_detector:g}"
            )
        if isinstance(geometry, CircularGeometry):
            facts["Angles"] = f"{geometry.angles_deg.min():g}° to {geometry.angles_deg.max():g}°"
        return facts | {
            "Pixel size": f"{geometry.pixel_size:g} {self.unit or '(no unit)'}",
            "Values": self.signal.replace("-", " "),
        }

    def _repr_html_(self) -> str:
        from dtomo.plot.cards import card, image_tag

        views, rows, _ = self.shape
        if rows > 1:
            picture = self.read(slice(views // 2, views // 2 + 1), slice(0, rows))[0]
        else:
            picture = self.read(slice(0, views), slice(0, 1))[:, 0]
        return card(
            f"Scan {self.name}",
            self.facts(),
            [image_tag(picture, "a projection" if rows > 1 else "the sinogram")],
            self.notes,
        )

    def __repr__(self) -> str:
        return f"<{self.format} scan {self.name}: {self.geometry!r}>"


def _images(series: list[Frames], rows: slice) -> Iterator[np.ndarray]:
    for frames in series:
        for first in range(0, frames.shape[0], REFERENCE_FRAMES_AT_ONCE):
            yield from frames.read(slice(first, first + REFERENCE_FRAMES_AT_ONCE), rows)


def mean_dark(series: list[Frames], rows: slice) -> np.ndarray | None:
    if not series:
        return None
    total: Any = sum(image.astype(np.float64) for image in _images(series, rows))
    return (total / sum(frames.shape[0] for frames in series)).astype(np.float32)


def mean_flat(series: list[Frames], rows: slice) -> np.ndarray:
    """Without flats that missed the beam. Each row is judged alone, so that the cut does not matter."""
    total: Any = np.float64(0)
    levels = []
    for image in _images(series, rows):
        total = total + image
        levels.append(np.where(np.isfinite(image), image, 0).sum(axis=1).clip(0))
    lit = np.array(levels) >= 0.5 * np.percentile(levels, 75, axis=0)
    if not lit.all():
        total = sum(
            np.where(own[:, None], image, np.float64(0)) for own, image in zip(lit, _images(series, rows), strict=True)
        )
    return (total / lit.sum(axis=0)[:, None]).astype(np.float32)
