"""A volume as OME-Zarr 0.5: float32 at path 0, and smaller levels after it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile
from math import ceil
from typing import NamedTuple

import numpy as np

from dtomo import recycling
from dtomo.array_types import Region
from dtomo.legibility import encodable
from dtomo.store import files
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Json, StepRecord

SMALLEST_SIDE = 128  # levels are added until one fits this
DEEPEST_CHUNK = 16  # slices
WIDEST_CHUNK = 256  # voxels along y and along x
LINES_AT_ONCE = 16
_FAILED = "failed"  # a file in the first smaller level, until that is made again


def level_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The shapes of all levels, from the volume's own down. All but a single voxel have a smaller level."""
    shapes = [shape]
    if max(shape) > 1:
        shapes.append(_halved_shape(shape))
    while max(shapes[-1]) > SMALLEST_SIDE:
        shapes.append(_halved_shape(shapes[-1]))
    return shapes


def _halved_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(ceil(length / 2) for length in shape)


def create_level(image: str, level: int, shape: tuple[int, ...], slices: int, *, keep: bool = False) -> StoredArray:
    """One file for every `slices` slices, with chunks inside it that a viewer can fetch alone."""
    nz, ny, nx = shape
    slices = min(slices, nz)
    # Along every axis, a file must hold a whole number of chunks.
    chunk_z = max(depth for depth in range(1, DEEPEST_CHUNK + 1) if slices % depth == 0)
    chunk_y, piece_y = _even_chunks(ny)
    chunk_x, piece_x = _even_chunks(nx)
    return StoredArray.create(
        f"{image}/{level}",
        shape,
        "float32",
        piece=(slices, piece_y, piece_x),
        chunks=(chunk_z, chunk_y, chunk_x),
        axes=("z", "y", "x"),
        keep=keep,
    )


@dataclass(frozen=True)
class Pyramid:
    """The full size of a volume, and those smaller levels that each of its files can be halved into by itself."""

    levels: tuple[StoredArray, ...]

    @classmethod
    def create(cls, image: str, shape: tuple[int, ...], slices: int) -> "Pyramid":
        """With a file for every `slices` of the full size. What an interrupted run has written stays."""
        levels = [create_level(image, 0, shape, slices, keep=True)]
        for level, smaller in enumerate(level_shapes(shape)[1:], 1):
            finer = levels[-1]
            if finer.piece[0] % 2 and finer.piece[0] < finer.shape[0]:
                break
            slices = ceil(finer.piece[0] / 2)
            array = create_level(image, level, smaller, slices, keep=True)
            if array.piece[0] != slices:  # an earlier release has begun it
                array = create_level(image, level, smaller, slices)
            levels.append(array)
        return cls(tuple(levels))

    @contextmanager
    def for_tasks(self, store: str) -> Iterator["Pyramid"]:
        """See `StoredArray.for_tasks`. Only the full size has to be whole at the end."""
        with self.levels[0].for_tasks(store) as full_size:
            yield Pyramid(tuple(replace(level, draft=full_size.draft) for level in self.levels))

    @property
    def piece(self) -> tuple[int, ...]:
        return self.levels[0].piece

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        """`region` is the slices of one file."""
        first = region[0].start
        full_size, *smaller = self.levels
        full_size[first : first + len(values)] = values
        for level in smaller:
            first //= 2
            try:
                values = halved(values)
                level[first : first + len(values)] = values
            except Exception:  # a smaller level must not lose the solve, and is tried again at the end
                assert level.draft
                level.draft.write(f"{smaller[0].location}/{_FAILED}", b"")
                break

    def whole_levels(self) -> list[StoredArray]:
        """Those from the full size down, as far as the tasks have written all of them."""
        full_size, *smaller = self.levels
        if smaller and files.exists(f"{smaller[0].location}/{_FAILED}"):
            return [full_size]
        return [full_size, *takewhile(lambda level: not level.count_missing(), smaller)]


def _even_chunks(length: int) -> tuple[int, int]:
    """The side of the fewest equal chunks that cover `length`, and how much they cover together."""
    count = ceil(length / WIDEST_CHUNK)
    side = ceil(length / count)
    return side, side * count


def halved(values: np.ndarray) -> np.ndarray:
    """The mean of each 2×2×2. An odd last plane stands for itself."""
    halves = recycling.empty(_halved_shape(values.shape), values.dtype)
    # A few lines at a time, so that the sums stay in the cache.
    for place in np.ndindex(halves.shape[:-2]):
        for first in range(0, halves.shape[-2], LINES_AT_ONCE):
            planes = [slice(2 * number, 2 * number + 2) for number in place]
            sums = values[*planes, 2 * first : 2 * (first + LINES_AT_ONCE)]
            for axis in range(values.ndim):
                sums = _sums_of_pairs(sums, axis)
            halves[*place, first : first + LINES_AT_ONCE] = sums * 0.5**values.ndim
    return halves


def _sums_of_pairs(values: np.ndarray, axis: int) -> np.ndarray:
    if values.shape[axis] % 2:
        values = np.concatenate([values, values.take([-1], axis)], axis)
    before = (slice(None),) * axis
    return values[*before, ::2] + values[*before, 1::2]


class TimeAxis(NamedTuple):
    """Of a series, as evenly spaced steps."""

    start: float = 0.0
    interval: float = 1.0
    is_in_seconds: bool = False

    @classmethod
    def of(cls, steps: Sequence[StepRecord]) -> "TimeAxis":
        first, last = steps[0]["time"], steps[-1]["time"]
        if first is None or last is None or first == last:
            return cls()
        return cls(first, (last - first) / (len(steps) - 1), is_in_seconds=True)


def ome_metadata(
    name: str,
    shape: tuple[int, ...],
    voxel: tuple[float, ...],
    unit: str | None,
    levels: int | None = None,
    time: TimeAxis | None = None,
    first: Sequence[int] = (0, 0, 0),
) -> dict[str, Json]:
    """The group's `ome` attribute, which tells a viewer the levels and the size of their voxels.

    `levels` is how many were written, if not all. A series has a `time`, and `shape` is that of a step. A box
    begins at the voxel `first` of the whole.
    """
    intervals, starts = ([time.interval], [time.start]) if time else ([], [])
    datasets: list[Json] = []
    scale = np.array(voxel, float)
    for level, level_shape in enumerate(level_shapes(shape)[:levels]):
        # A coarse voxel lies at the middle of the fine ones that it joins.
        translation = (scale - voxel) / 2 + np.multiply(first, voxel)
        transformations: list[Json] = [
            {"type": "scale", "scale": intervals + scale.tolist()},
            {"type": "translation", "translation": starts + translation.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
        scale = scale * np.where(np.array(level_shape) > 1, 2, 1)  # an axis of one voxel is not halved

    axes = [{"name": axis, "type": "space"} for axis in "zyx"]
    if unit:
        axes = [axis | {"unit": unit} for axis in axes]
    if time:
        axes.insert(0, {"name": "t", "type": "time"} | ({"unit": "second"} if time.is_in_seconds else {}))
    multiscale: dict[str, Json] = {
        "name": encodable(name),
        "axes": axes,
        "datasets": datasets,
        "type": "mean",
        "metadata": {"description": "Each level holds the means of 2×2×2 voxels of the one before."},
    }
    return {"version": "0.5", "multiscales": [multiscale]}
