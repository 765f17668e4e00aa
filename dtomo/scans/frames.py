"""A stack of images, which is read only when asked, and by whoever asks."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod
from typing import TYPE_CHECKING, Literal

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.errors import DtomoError

if TYPE_CHECKING:
    import dask.array as da

# A header that claims more than these is taken to be damaged.
MOST_FRAMES = 1 << 20
LONGEST_SIDE = 1 << 16
MOST_PIXELS = 1 << 29
MOST_VALUES = 1 << 43

# Where a source keeps (frame, row, column). None is an axis of length one that it lacks.
Axes = tuple[int | None, ...]
STACK: Axes = (0, 1, 2)
ONE_SINOGRAM: Axes = (0, None, 1)
ONE_FRAME: Axes = (None, 0, 1)
ONE_ROW: Axes = (None, None, 0)
_AXES_BY_RANK = {
    "sinogram": {3: STACK, 2: ONE_SINOGRAM},
    "frame": {3: STACK, 2: ONE_FRAME, 1: ONE_ROW},
}

FrameChoice = slice | list[int] | np.ndarray


@dataclass(frozen=True)
class Frames:
    """The images in `source`, as (frame, row, column).

    `axes` says where the source keeps those three. `chosen` lists the frames that count, if not all do.
    """

    source: ArraySource
    axes: Axes = STACK
    chosen: np.ndarray | None = None

    @classmethod
    def of(cls, source: ArraySource, name: str, *, image_is: Literal["sinogram", "frame"] = "sinogram") -> "Frames":
        """A 2D source is one `image_is`: a sinogram or a frame. A 1D source is a frame of one row."""
        axes_by_rank = _AXES_BY_RANK[image_is]
        shape = tuple(int(length) for length in source.shape)
        is_real = np.dtype(source.dtype).kind in "biuf"
        if not is_real or len(shape) not in axes_by_rank:
            raise DtomoError(
                f"{name} must hold real images as (view, row, column), not {source.dtype} of shape {shape}."
            )
        frames = cls(source, axes_by_rank[len(shape)])
        check_size(frames.shape, name)
        return frames

    def _per_axis(self, lengths: Sequence[int]) -> tuple[int, ...]:
        """Lengths in the source's order of axes, as (frame, row, column)."""
        return tuple(1 if axis is None else int(lengths[axis]) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        count, rows, columns = self._per_axis(self.source.shape)
        if self.chosen is not None:
            count = len(self.chosen)
        return count, rows, columns

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.source.dtype)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The least that the source can read without waste."""
        return self._per_axis(getattr(self.source, "chunks", None) or (1, 1, 1))

    @property
    def least_rows(self) -> int:
        """The thinnest band of rows that the source serves cheaply, again and again."""
        return self._per_axis(least_read_of(self.source))[1]

    @property
    def numbers(self) -> np.ndarray:
        """Where each frame is in the source."""
        if self.chosen is None:
            return np.arange(self.shape[0])
        return self.chosen

    def take(self, frames: FrameChoice) -> "Frames":
        return Frames(self.source, self.axes, self.numbers[frames])

    def transposed(self) -> "Frames":
        frame_axis, row_axis, column_axis = self.axes
        return Frames(self.source, (frame_axis, column_axis, row_axis), self.chosen)

    def upside_down(self) -> "Frames":
        return self._reversed_along(self.axes[1])

    def mirrored(self) -> "Frames":
        """The frames with left and right swapped."""
        return self._reversed_along(self.axes[2])

    def _reversed_along(self, axis: int | None) -> "Frames":
        if axis is None:
            return self
        return Frames(_Reversed(self.source, axis), self.axes, self.chosen)

    def read(self, frames: FrameChoice, rows: slice = slice(None)) -> np.ndarray:
        """Some rows of some frames, as float32."""
        return as_float(self.as_stored(frames, rows))

    def as_stored(self, frames: FrameChoice, rows: slice) -> np.ndarray:
        """Some rows of some frames, in the source's own type, and perhaps in its own memory."""
        # A source takes only slices, so each run of consecutive frames is read by itself.
        runs = consecutive_runs(self.numbers[frames])
        parts = [self._read_run(slice(int(run[0]), int(run[-1]) + 1), rows) for run in runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read_run(self, frames: slice, rows: slice) -> np.ndarray:
        wanted = dict(zip(self.axes, (frames, rows, slice(None)), strict=True))
        present = [axis for axis in self.axes if axis is not None]
        missing = tuple(place for place, axis in enumerate(self.axes) if axis is None)
        region = tuple(wanted[axis] for axis in sorted(present))
        return np.expand_dims(np.asarray(self.source[region]).transpose(present), missing)


def as_float(stored: np.ndarray) -> np.ndarray:
    """A copy as float32, so that taking off the dark cannot wrap around."""
    values = np.array(stored, np.float32, order="C")
    if stored.dtype.kind == "u" and stored.dtype.itemsize == 4:
        values[values >= 2.0**32] = np.nan  # how photon counters mark their gaps and masked pixels
    return values


def least_read_of(source: ArraySource) -> tuple[int, ...]:
    """The smallest box that is as cheap to read, value for value, as the whole. All of it, unless a source says."""
    if isinstance(source, np.ndarray):
        return (1,) * source.ndim
    return getattr(source, "least_read", source.shape)


@dataclass(frozen=True)
class _Reversed:
    """A source, with one of its axes counted from the end."""

    source: ArraySource
    axis: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return getattr(self.source, "chunks", None)

    @property
    def least_read(self) -> tuple[int, ...]:
        return least_read_of(self.source)

    def __getitem__(self, region: Region) -> np.ndarray:
        length = self.shape[self.axis]
        wanted = range(length)[region[self.axis]]
        stored = list(region)
        stored[self.axis] = slice(length - wanted.stop, length - wanted.start)
        return np.flip(self.source[tuple(stored)], self.axis)


@dataclass(frozen=True)
class Concatenated:
    """Several stacks or single images, as one stack. `starts` has each one's first frame, and then the count of all."""

    parts: tuple[Frames, ...]
    starts: tuple[int, ...]

    @classmethod
    def of(cls, parts: Mapping[str, Frames]) -> "Concatenated":
        """From the parts by their names."""
        (first_name, first), *_ = parts.items()
        for name, part in parts.items():
            if part.shape[1:] != first.shape[1:]:
                raise DtomoError(f"The images of {name} are {part.shape[1:]}, but {first_name} has {first.shape[1:]}.")
        return cls(tuple(parts.values()), (0, *accumulate(part.shape[0] for part in parts.values())))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.starts[-1], *self.parts[0].shape[1:]

    @cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*{part.dtype for part in self.parts})

    @property
    def chunks(self) -> tuple[int, ...]:
        """One image."""
        return 1, *self.shape[1:]

    def __getitem__(self, region: Region) -> np.ndarray:
        frames, rows, columns = region
        wanted = range(self.shape[0])[frames]
        stacks = []
        for number in range(bisect_right(self.starts, wanted.start) - 1, bisect_left(self.starts, wanted.stop)):
            start = self.starts[number]
            own = slice(max(0, wanted.start - start), wanted.stop - start)
            stacks.append(self.parts[number].as_stored(own, rows)[..., columns])
        return np.concatenate(stacks, dtype=self.dtype)


class DaskFrames:
    """A Dask array that can be looked into. A run stores it first, since a task cannot wait for other tasks."""

    def __init__(self, array: "da.Array") -> None:
        if not np.isfinite(array.shape).all():
            raise DtomoError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
        self.array = array
        self.shape: tuple[int, ...] = array.shape
        self.dtype: np.dtype = array.dtype
        self.chunks: tuple[int, ...] = array.chunksize

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self.array[region].compute(scheduler="sync"))


def count_of(series: Sequence[Frames]) -> int:
    """The number of images in several stacks."""
    return sum(frames.shape[0] for frames in series)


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


def first_few(series: list[Frames], count: int) -> list[Frames]:
    """At most `count` of the images in some stacks."""
    per_stack = max(1, count // max(1, len(series)))
    return [frames.take(slice(per_stack)) for frames in series[:count]]


@dataclass(frozen=True)
class DecodedWhole:
    """An array in a format that cannot be read in part, so that it is one chunk."""

    decode: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.decode()[region]


def consecutive_runs(numbers: Sequence[int] | np.ndarray) -> list[np.ndarray]:
    """The numbers, split wherever one does not follow the one before it."""
    if not len(numbers):
        return []
    return np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
