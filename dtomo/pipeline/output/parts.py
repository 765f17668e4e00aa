"""What an export reads: a box of one level of a stored volume, or of each step of a series."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from dtomo.errors import DtomoError
from dtomo.options.scan_options import Span
from dtomo.scans.spans import span_of
from dtomo.store import files, header, replacing
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Summary
from dtomo.store.series import TimeStep, volumes_in
from dtomo.store.volume import level_shapes

Box = str | Sequence[Span | None] | None  # as `--region` gives it

SLAB_BYTES = 1 << 27
VOXEL_BYTES = 4  # a stored volume is float32


@dataclass(frozen=True)
class Part:
    """A box in a stored volume."""

    array: StoredArray | TimeStep
    box: list[range]

    def __iter__(self) -> Iterator[np.ndarray]:
        """The slices, which are read a chunk's depth at a time if memory allows."""
        slices, rows, columns = self.box
        slices_that_fit = SLAB_BYTES // (VOXEL_BYTES * len(rows) * len(columns))
        depth = max(1, min(self.array.chunks[0], slices_that_fit))
        for first in range(slices.start - slices.start % depth, slices.stop, depth):
            slab = slice(max(first, slices.start), min(first + depth, slices.stop))
            yield from self.array[slab, rows.start : rows.stop, columns.start : columns.stop]

    def some_slices(self, count: int) -> Iterator[np.ndarray]:
        """At most so many, from all over the box."""
        slices, *plane = self.box
        for z in sorted({slices[len(slices) * (2 * k + 1) // (2 * count)] for k in range(count)}):
            yield from Part(self.array, [range(z, z + 1), *plane])


@dataclass(frozen=True)
class Source:
    """`parts` has one for each time step, or just one. `voxel` is that of their level."""

    store: str
    summary: Summary
    parts: list[Part]
    voxel: list[float]

    @property
    def is_a_series(self) -> bool:
        return "steps" in self.summary


def source_at(store: str, level: int, region: Box) -> Source:
    image, summary = _open_volume(store)
    shape = StoredArray(f"{image}/0").shape[-3:]
    shapes = level_shapes(shape)
    if level >= len(shapes) or not files.exists(f"{image}/{level}"):
        stored = [f"{number} {shape}" for number, shape in enumerate(shapes) if files.exists(f"{image}/{number}")]
        raise DtomoError(f"{image} has no level {level}. Its levels are: {', '.join(stored)}.")
    # An axis of one voxel is not halved any further.
    factors = [2 ** sum(finer[axis] > 1 for finer in shapes[:level]) for axis in range(len(shape))]
    box = [
        range(span.start // factor, ceil(span.stop / factor))
        for span, factor in zip(_box_of(region, shape), factors, strict=True)
    ]
    parts = [Part(volume, box) for volume in volumes_in(StoredArray(f"{image}/{level}"))]
    voxel = [size * factor for size, factor in zip(summary["voxel_size"], factors, strict=True)]
    return Source(store, summary, parts, voxel)


def _open_volume(source: str) -> tuple[str, Summary]:
    """`source` is a volume, a posterior, which stands for its mean, or one image in a posterior, such as its std."""
    replacing.settle(source)
    parent = os.path.dirname(source)
    if header.peek(source) is None and header.peek(parent):
        found = header.read(parent, "volume", "posterior")
        image = source
    else:
        found = header.read(source, "volume", "posterior", "series")
        image = f"{source}/mean" if found["format"] == "posterior" else source
    return image, found["summary"]


def _box_of(region: Box, shape: tuple[int, ...]) -> list[range]:
    """Axes that are left out at the end are whole."""
    spans: list[Span | None]
    if isinstance(region, str):
        spans = [span.strip() or None for span in region.strip("[]() ").split(",")]
    elif isinstance(region, Sequence) and not isinstance(region, range):
        spans = list(region)
    else:
        spans = [region]
    if len(spans) > len(shape):
        raise DtomoError(f"--region must be Z,Y,X, as in 0:{shape[0]},0:{shape[1]},0:{shape[2]}, not {region!r}.")
    spans += [None] * (len(shape) - len(spans))
    return [
        span_of(f"The {axis} of --region", span, length) for axis, span, length in zip("zyx", spans, shape, strict=True)
    ]
