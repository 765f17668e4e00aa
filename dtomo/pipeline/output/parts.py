"""What an export reads: a box of one level of a stored volume, or of each step of a series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import cast

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.errors import DtomoError
from dtomo.options.output_options import ExportOptions
from dtomo.scans.spans import box_of
from dtomo.store.finished import VOLUMES, Finished, shrinking
from dtomo.store.records import StepRecord, Summary
from dtomo.store.series import volumes_in
from dtomo.store.units import length_unit

ARRAY = "the array"  # in the place of a store's name
SLAB_BYTES = 1 << 27
VOXEL_BYTES = 4  # a stored volume is float32


@dataclass(frozen=True)
class Part:
    """A box in a volume. Its values are those of the `array` times a gain, plus a bias."""

    array: ArraySource
    box: list[range]
    gain_and_bias: tuple[float, float] | None = None

    def __iter__(self) -> Iterator[np.ndarray]:
        """The slices, which are read a chunk's depth at a time if memory allows."""
        slices, rows, columns = self.box
        slices_that_fit = SLAB_BYTES // (VOXEL_BYTES * len(rows) * len(columns))
        depth = max(1, min(self._chunk_depth, slices_that_fit))
        for first in range(slices.start - slices.start % depth, slices.stop, depth):
            slab = slice(max(first, slices.start), min(first + depth, slices.stop))
            values = self.array[slab, rows.start : rows.stop, columns.start : columns.stop]
            for image in np.asarray(values, np.float32):
                yield self._calibrated(image)

    @property
    def _chunk_depth(self) -> int:
        chunks = getattr(self.array, "chunksize", None) or getattr(self.array, "chunks", None)  # Dask's, or Zarr's
        return chunks[0] if chunks else 1

    def _calibrated(self, image: np.ndarray) -> np.ndarray:
        if self.gain_and_bias is None:
            return image
        gain, bias = self.gain_and_bias
        return (gain * image.astype(np.float64) + bias).astype(np.float32)

    def some_slices(self, count: int) -> Iterator[np.ndarray]:
        """At most so many, from all over the box."""
        slices, *plane = self.box
        for z in sorted({slices[len(slices) * (2 * k + 1) // (2 * count)] for k in range(count)}):
            yield from replace(self, box=[range(z, z + 1), *plane])


@dataclass(frozen=True)
class Source:
    """`parts` has one for each time step, or just one. `voxel` and `first` are those of their level and their box."""

    store: str
    parts: list[Part]
    voxel: list[float]
    unit: str | None
    first: tuple[float, ...]  # see `About`
    steps: list[StepRecord]

    @property
    def is_a_series(self) -> bool:
        return bool(self.steps)


def source_of(volume: str | ArraySource, options: ExportOptions) -> Source:
    """A voxel size and a unit that are given come before a store's own."""
    level = options["level"]
    volumes: Sequence[ArraySource]
    if isinstance(volume, str):
        finished = Finished.at(volume, VOLUMES)
        summary = finished.record
        if "voxel_size" not in summary:
            raise DtomoError(f"{volume} solves a linear system, and holds no volume.")
        shape = finished.shape
        volumes = volumes_in(finished.level(level))
    else:
        summary = _summary_of_an_array(volume, options)
        shape = tuple(volume.shape)
        volumes = [volume]

    factors = shrinking(shape, level)
    box = [
        range(span.start // factor, ceil(span.stop / factor))
        for span, factor in zip(box_of(options["region"], shape), factors.tolist(), strict=True)
    ]
    first = np.array([span.start for span in box]) + 0.5 - np.array(shape) / 2 / factors
    if region := summary.get("region"):  # it lies where it would in the whole volume
        first += (np.array(region["first"]) + (np.array(shape) - region["of"]) / 2) / factors
    voxel = summary["voxel_size"] if options["voxel_size"] is None else options["voxel_size"]
    return Source(
        store=volume if isinstance(volume, str) else ARRAY,
        parts=[Part(one, box, cast(tuple[float, float] | None, options["calibrate"])) for one in volumes],
        voxel=(factors * np.array(voxel)).tolist(),
        unit=_unit_of(options["unit"]) or summary["unit"],
        first=tuple(first.tolist()),
        steps=summary.get("steps", []),
    )


def _summary_of_an_array(array: ArraySource, options: ExportOptions) -> Summary:
    if len(array.shape) != 3 or not min(array.shape) or np.dtype(array.dtype).kind not in "biuf":
        raise DtomoError(f"A volume holds real numbers as (z, y, x), not {array.dtype} of shape {array.shape}.")
    own_voxel = getattr(array, "voxel_size", None)  # as `open_volume` gives it
    if options["voxel_size"] is None and own_voxel is None:
        raise DtomoError("An array does not say how large its voxels are. Give --voxel-size, and --unit if it has one.")
    if options["level"]:
        raise DtomoError("An array has no smaller levels, and so takes no --level.")
    if own_voxel is None:
        return {"unit": None}
    return {"unit": getattr(array, "unit", None), "voxel_size": list(own_voxel)}


def _unit_of(spelling: str | None) -> str | None:
    unit = length_unit(spelling)
    if spelling is not None and unit is None:
        raise DtomoError(f"Unknown unit {spelling!r}. The choices are: A, nm, um, mm, cm, m.")
    return unit
