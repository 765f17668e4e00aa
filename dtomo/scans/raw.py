"""What a reader finds in a file, before anything is assumed or corrected."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames

ReferenceKind = Literal["flats", "darks"]


@dataclass(frozen=True)
class Angles:
    """Angles as they stand in `origin`. `unit` is deg, rad, or None if nothing says."""

    values: np.ndarray
    unit: str | None
    origin: str


class PlacedFlats(NamedTuple):
    """Flats, and when they were taken: the place 2.5 is between the views 2 and 3."""

    place: float
    frames: Frames


class UnreadHeader(NamedTuple):
    """A file beside the images that may describe them."""

    location: str
    speaks_of_a_source: bool


class OnlyReferences(DtomoError):
    """A file holds flats or darks, and no projections."""

    def __init__(self, message: str, found: dict[ReferenceKind, list[Frames]] | None = None) -> None:
        super().__init__(message)
        self.found = found or {}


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
    notices: list[str] = field(default_factory=list)
    gap: str | None = None  # names the files that are missing from a numbered series
    with_closing_view: Frames | None = None  # the frames and one more, where a scanner ends with a view to spare
    has_loose_references: bool = False  # its flats and darks are files that lie beside it, and not its own
    other_images: list[str] = field(default_factory=list)  # in its folder. Those that stay unused are named.
    unread_headers: list[UnreadHeader] = field(default_factory=list)
    axes_are_stated: bool = False  # the file labels its axes, and the frames follow the labels
    doubt_of_the_order: str | None = None  # a notice, for when nothing else tells the order of the axes
    labels_swap_the_sides: bool = False  # they make rows of the columns as stored, which only the data can confirm

    # How the detector and the axis stand. Rows and columns are those of `frames`.
    pixel_height: float | None = None  # if the pixels are not square
    center: float | None = None  # the column of the axis
    center_row: float | None = None  # the row that is level with a cone's source
    roll_deg: float | None = None  # the axis's angle in the detector's plane: positive if its column grows with the row
    tilt_deg: float = 0.0  # its angle out of that plane: positive if it nears the source as the row grows
    tilt_axis_deg: float | None = None  # an electron microscope's axis, anticlockwise from the direction of the rows
    is_mirrored: bool = False  # the columns are stored from right to left
    is_upside_down: bool = False  # the rows are stored in reverse
    shifts: np.ndarray | None = None  # (view, 2): how far each image lies down and across from its place, in pixels

    leaves_the_circle: str | None = None  # a sentence on what in the header says so
    rise: float | None = None  # then from each view to the next, if that is stated and steady

    turns_the_other_way: bool = False  # than its angles say by dtomo's convention, as this maker's scanners do
    # For each setting whose sign no maker documents, the change to the geometry that the other sign would make.
    other_signs: dict[str, dict[str, float]] = field(default_factory=dict)

    times: np.ndarray | None = None  # of each view, in seconds
    stage: dict[str, np.ndarray] = field(default_factory=dict)  # each view's y and z in meters. Either may be upwards.

    # How much light there was. Each array has one number for each view.
    exposures: np.ndarray | None = None
    flat_exposure: float | None = None
    monitor: np.ndarray | None = None
    flat_monitor: float | None = None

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

    def change_images(self, change: Callable[[Frames], Frames]) -> None:
        """Do the same to the projections, the flats and the darks."""
        self.frames = change(self.frames)
        self.flats = [PlacedFlats(place, change(frames)) for place, frames in self.flats]
        self.darks = [change(frames) for frames in self.darks]

    def warn(self, sentence: str) -> None:
        self.notices.append(f"Warning: {sentence}")


def positive_or_none(values: np.ndarray | None) -> np.ndarray | None:
    """Files hold zeros and NaN for what was not measured."""
    if values is None or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        return None
    return values
