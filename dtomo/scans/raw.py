"""What a reader finds in a file, before anything is assumed or corrected."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from dtomo.errors import DtomoError

MOST_FRAMES, LONGEST_SIDE, MOST_PIXELS, MOST_VALUES = 1 << 20, 1 << 16, 1 << 29, 1 << 43


@dataclass(frozen=True)
class Frames:
    """Images in an array-like `source`, which is read only when asked, and by whoever asks.

    `axes` says where the source keeps (frame, row, column). None is an axis of length one that it lacks.
    `chosen` lists the frames that count.
    """

    source: Any
    axes: tuple[int | None, ...] = (0, 1, 2)
    chosen: np.ndarray | None = None

    @classmethod
    def of(cls, source: Any, name: str, *, image_is: str = "sinogram") -> "Frames":
        """A 2D source is one `image_is`: a sinogram or a frame. A 1D source is a frame of one row."""
        shape = tuple(int(length) for length in source.shape)
        if np.dtype(source.dtype).kind not in "biuf" or len(shape) not in (2, 3, 1 if image_is == "frame" else 3):
            raise DtomoError(
                f"{name} must hold real images as (view, row, column), not {source.dtype} of shape {shape}."
            )
        axes = {3: (0, 1, 2), 2: (0, None, 1) if image_is == "sinogram" else (None, 0, 1), 1: (None, None, 0)}
        frames = cls(source, axes[len(shape)])
        check_size(frames.shape, name)
        return frames

    def _per_axis(self, lengths: Any) -> tuple[int, ...]:
        return tuple(1 if axis is None else int(lengths[axis]) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        count, rows, columns = self._per_axis(self.source.shape)
        return count if self.chosen is None else len(self.chosen), rows, columns

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.source.dtype)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The least that the source can read without waste."""
        return self._per_axis(getattr(self.source, "chunks", None) or (1, 1, 1))

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.shape[0]) if self.chosen is None else self.chosen

    def take(self, frames: Any) -> "Frames":
        return Frames(self.source, self.axes, self.numbers[frames])

    def transposed(self) -> "Frames":
        return Frames(self.source, (self.axes[0], self.axes[2], self.axes[1]), self.chosen)

    def read(self, frames: Any, rows: slice = slice(None)) -> np.ndarray:
        """As float32, so that taking off the dark cannot wrap around."""
        numbers, parts = self.numbers[frames], []
        present = [axis for axis in self.axes if axis is not None]
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
            wanted = dict(zip(self.axes, (slice(int(run[0]), int(run[-1]) + 1), rows, slice(None)), strict=True))
            values = np.asarray(self.source[tuple(wanted[axis] for axis in sorted(present))]).transpose(present)
            missing = tuple(place for place, axis in enumerate(self.axes) if axis is None)
            parts.append(np.array(np.expand_dims(values, missing), np.float32, order="C"))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if self.dtype.kind == "u" and self.dtype.itemsize == 4:
            values[values >= 2.0**32] = np.nan  # how photon counters mark their gaps and masked pixels
        return values


def check_size(shape: tuple[int, ...], name: str) -> None:
    count, rows, columns = shape
    if min(shape) < 1:
        raise DtomoError(f"{name} holds no images: its shape is {shape}.")
    if (
        count > MOST_FRAMES
        or max(rows, columns) > LONGEST_SIDE
        or rows * columns > MOST_PIXELS
        or prod(shape) > MOST_VALUES
    ):
        raise DtomoError(
            f"{name} claims {count:,} images of {rows:,}×{columns:,} pixels, "
            f"beyond the limit of {MOST_FRAMES:,} images, "
            f"{LONGEST_SIDE:,} pixels a side, {MOST_PIXELS:,} an image and {MOST_VALUES:,} in all. "
            "Is its header damaged?"
        )


@dataclass(frozen=True)
class Angles:
    """As they stand in `origin`. `unit` is deg, rad, or None if nothing says."""

    values: np.ndarray
    unit: str | None
    origin: str


@dataclass
class RawScan:
    """`flats` holds each series of flats with its place among the views. `geometry` holds a geometry's keywords."""

    format: str
    name: str
    frames: Frames
    angles: Angles | None = None
    angle_file: str | None = None  # found beside the images, and read unless angles are given
    flats: list[tuple[float, Frames]] = field(default_factory=list)
    darks: list[Frames] = field(default_factory=list)
    signal: str | None = None
    open_beam: float | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    unit: str | None = None
    is_tilt_series: bool = False
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    gap: str | None = None  # names the files that are missing from a numbered series
