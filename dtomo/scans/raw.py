"""What a reader finds in a file, before anything is assumed or corrected."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dtomo.scans.frames import Frames

ReferenceKind = Literal["flats", "darks"]


@dataclass(frozen=True)
class Angles:
    """As they stand in `origin`. `unit` is deg, rad, or None if nothing says."""

    values: np.ndarray
    unit: str | None
    origin: str


class PlacedFlats(NamedTuple):
    """Flats, and when they were taken: the place 2.5 is between the views 2 and 3."""

    place: float
    frames: Frames


@dataclass
class RawScan:
    """A reader fills in what its format tells, and leaves the rest as it is."""

    format: str
    name: str
    frames: Frames
    angles: Angles | None = None
    angle_file: str | None = None  # found beside the images, and read unless angles are given
    flats: list[PlacedFlats] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    signal: str | None = None
    open_beam: float | None = None
    pixel_size: float | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    unit: str | None = None  # of those three lengths
    is_tilt_series: bool = False
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    gap: str | None = None  # names the files that are missing from a numbered series

    def references(self, kind: ReferenceKind) -> list[Frames]:
        if kind == "flats":
            return [flats.frames for flats in self.flats]
        return self.darks

    def set_references(self, kind: ReferenceKind, series: list[Frames]) -> None:
        """Nothing says when these were taken, so flats all get one place, and are averaged."""
        if kind == "flats":
            self.flats = [PlacedFlats(0.0, frames) for frames in series]
        else:
            self.darks = series
