"""A finished volume as a TIFF stack, MRC or HDF5, a few slices at a time."""

import os
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from dtomo.errors import DtomoError, one_of
from dtomo.options.output_options import ExportOptions
from dtomo.options.scan_options import Span
from dtomo.scans.spans import span_of
from dtomo.store import files, header, interchange, replacing
from dtomo.store.arrays import StoredArray
from dtomo.store.records import ExportRecord, Summary
from dtomo.store.volume import level_shapes

Window = Sequence[float | None]  # the lowest value and the highest. The command line gives None for one left out.

DTYPES = ("float32", "uint16", "int16", "uint8", "int8")
SUFFIXES = {
    ".tif": "tiff",
    ".tiff": "tiff",
    ".mrc": "mrc",
    ".rec": "mrc",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    "": "tiffs",
}
SLAB_BYTES = 1 << 27
VOXEL_BYTES = 4  # a stored volume is float32
SLICES_FOR_GREYS = 5


@dataclass(frozen=True)
class Part:
    """A box in a stored volume."""

    array: StoredArray
    box: list[range]

    def __iter__(self) -> Iterator[np.ndarray]:
        """The slices, which are read a chunk's depth at a time if memory allows."""
        slices, rows, columns = self.box
        slices_that_fit = SLAB_BYTES // (VOXEL_BYTES * len(rows) * len(columns))
        depth = max(1, min(self.array.chunks[0], slices_that_fit))
        for first in range(slices.start - slices.start % depth, slices.stop, depth):
            slab = slice(max(first, slices.start), min(first + depth, slices.stop))
            yield from self.array[slab, rows.start : rows.stop, columns.start : columns.stop]


@dataclass(frozen=True)
class Scaled:
    """A stored volume in another type. A value is stored · scale + offset, with one scale for the whole volume."""

    part: Part
    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self._converted, self.part)

    def _converted(self, values: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":
            limits = np.iinfo(self.dtype)
            values = np.nan_to_num(values).astype(np.float64)
            values = np.rint((values - self.offset) / self.scale)
            values = values.clip(limits.min, limits.max)
        return values.astype(self.dtype, copy=False)


def export(source: str, target: str, options: ExportOptions) -> ExportRecord:
    """`options` has been checked, and so holds every option."""
    image, summary = _open_volume(source)
    kind = _format_for(target, options["format"])
    dtype = one_of("dtype", options["dtype"], DTYPES)
    if files.is_url(target):
        raise DtomoError(f"export writes to a file system, and {target} is a URL.")
    replaced = interchange.replaceable(target, kind, options["overwrite"])
    part, factors = _part_of(image, options["level"], options["region"])
    volume = _scaled(part, np.dtype(dtype), options["window"])
    about = interchange.About(
        shape=tuple(map(len, part.box)),
        dtype=volume.dtype,
        voxel=[size * factor for size, factor in zip(summary["voxel_size"], factors, strict=True)],
        unit=summary["unit"],
        scale=volume.scale,
        offset=volume.offset,
        start=tuple(span.start for span in part.box),
        greys=_greys_of(part) if (kind, dtype) == ("tiff", "float32") else None,
    )

    # It is written under a hidden name first, so that an export that fails leaves nothing that looks whole.
    folder, name = os.path.split(target)
    partial = files.with_ending(f"{folder}/.{name}", f".{uuid.uuid4().hex[:8]}.partial")
    try:
        files.make_folder(folder)
        interchange.WRITERS[kind](partial, iter(volume), about)
        _flush(partial)
        for old in replaced:
            os.remove(old)
        if os.path.isdir(target):  # Windows renames nothing onto a folder
            os.rmdir(target)
        os.replace(partial, target)
        files.flush_names(target)
    except OSError as error:
        raise DtomoError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        files.remove(partial)
    return ExportRecord(output=target, format=kind, dtype=dtype, scale=volume.scale, offset=volume.offset)


def _flush(written: str) -> None:
    """Put a file, or a folder of slices, on the disk before it gets its name."""
    if not os.path.isdir(written):
        files.flush(written)
        return
    slices = [f"{written}/{name}" for name in files.names_in(written)]
    for location in slices:
        files.flush(location)
    files.flush_names(slices[0])


def _open_volume(source: str) -> tuple[str, Summary]:
    """`source` is a volume, a posterior, which stands for its mean, or one image in a posterior, such as its std."""
    replacing.settle(source)
    parent = os.path.dirname(source)
    if header.peek(source) is None and header.peek(parent):
        found = header.read(parent, "volume", "posterior")
        image = source
    else:
        found = header.read(source, "volume", "posterior")
        image = f"{source}/mean" if found["format"] == "posterior" else source
    return image, found["summary"]


def _part_of(image: str, level: int, region: str | Sequence[Span | None] | None) -> tuple[Part, list[int]]:
    """The part to export, and how many of the full volume's voxels make one of its level's along each axis."""
    shape = StoredArray(f"{image}/0").shape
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
    return Part(StoredArray(f"{image}/{level}"), box), factors


def _box_of(region: str | Sequence[Span | None] | None, shape: tuple[int, ...]) -> list[range]:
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


def _format_for(target: str, kind: str | None) -> str:
    suffix = os.path.splitext(target)[1].lower()
    if kind is None and suffix not in SUFFIXES:
        raise DtomoError(
            f"Cannot tell a format from {suffix}. Use .tif, .mrc, .h5 or a folder's name, or give --format."
        )
    return one_of("format", kind or SUFFIXES[suffix], interchange.WRITERS)


def _scaled(part: Part, dtype: np.dtype, window: Window | None) -> Scaled:
    """An integer type is spread over `window`, or else over all the values."""
    unscaled = Scaled(part, np.dtype("float32"))
    if dtype.kind == "f":
        if window is not None:
            raise DtomoError("window sets the scale of integers. Give an integer dtype with it.")
        return unscaled
    low, high = _value_range(unscaled) if window is None else _checked_window(window)
    limits = np.iinfo(dtype)
    scale = float(high - low) / (limits.max - limits.min)
    if scale == 0:  # the volume is constant
        scale = 1.0
    offset = float(low) - limits.min * scale
    return Scaled(part, dtype, scale, offset)


def _value_range(volume: Scaled) -> tuple[float, float]:
    extremes = np.array([(np.nanmin(values), np.nanmax(values)) for values in volume], np.float64)
    lows, highs = extremes.T
    return lows.min(), highs.max()


def _greys_of(part: Part) -> tuple[float, float] | None:
    """The range of a few slices from all over the part."""
    slices, *plane = part.box
    middles = {slices[len(slices) * (2 * k + 1) // (2 * SLICES_FOR_GREYS)] for k in range(SLICES_FOR_GREYS)}
    lows = []
    highs = []
    for z in sorted(middles):
        (values,) = Part(part.array, [range(z, z + 1), *plane])
        lows.append(float(values.min()))
        highs.append(float(values.max()))
    if np.isfinite([lows, highs]).all() and min(lows) < max(highs):
        return min(lows), max(highs)
    return None


def _checked_window(window: Window) -> tuple[float, float]:
    low, high = window
    if low is None or high is None or not low < high:
        raise DtomoError(f"window must be LOW:HIGH with LOW below HIGH, not {window!r}.")
    return low, high
