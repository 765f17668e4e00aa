"""A finished volume as a TIFF stack, MRC or HDF5, a few slices at a time."""

import os
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dtomo.errors import DtomoError, one_of
from dtomo.store import files, header, interchange
from dtomo.store.arrays import StoredArray
from dtomo.store.records import ExportRecord, Summary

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


@dataclass(frozen=True)
class Scaled:
    """A stored volume in another type. A value is stored · scale + offset, with one scale for the whole volume."""

    array: StoredArray
    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0

    def __iter__(self) -> Iterator[np.ndarray]:
        """The slices, which are read a chunk's depth at a time if memory allows."""
        nz, ny, nx = self.array.shape
        slices_that_fit = SLAB_BYTES // (VOXEL_BYTES * ny * nx)
        depth = max(1, min(self.array.chunks[0], slices_that_fit))
        for first in range(0, nz, depth):
            for values in self.array[first : first + depth]:
                yield self._converted(values)

    def _converted(self, values: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":
            limits = np.iinfo(self.dtype)
            values = np.nan_to_num(values).astype(np.float64)
            values = np.rint((values - self.offset) / self.scale)
            values = values.clip(limits.min, limits.max)
        return values.astype(self.dtype, copy=False)


def export(
    source: str, target: str, kind: str | None, dtype: str, window: Window | None, overwrite: bool
) -> ExportRecord:
    """`kind` is the format, which by default the ending of `target` tells."""
    array, summary = _open_volume(source)
    kind = _format_for(target, kind)
    volume = _scaled(array, np.dtype(one_of("dtype", dtype, DTYPES)), window)
    if files.is_url(target):
        raise DtomoError(f"export writes to a file system, and {target} is a URL.")
    replaced = interchange.replaceable(target, kind, overwrite)
    about = interchange.About(
        array.shape, volume.dtype, summary["voxel_size"], summary["unit"], volume.scale, volume.offset
    )

    # It is written under a hidden name first, so that an export that fails leaves nothing that looks whole.
    folder, name = os.path.split(target)
    partial = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        os.makedirs(folder, exist_ok=True)
        interchange.WRITERS[kind](partial, iter(volume), about)
        for old in replaced:
            os.remove(old)
        os.replace(partial, target)
    except OSError as error:
        raise DtomoError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        files.remove(partial)
    return ExportRecord(output=target, format=kind, dtype=dtype, scale=volume.scale, offset=volume.offset)


def _open_volume(source: str) -> tuple[StoredArray, Summary]:
    """`source` is a volume, a posterior, which stands for its mean, or one image in a posterior, such as its std."""
    parent = os.path.dirname(source)
    if header.peek(source) is None and header.peek(parent):
        found = header.read(parent, "volume", "posterior")
        image = source
    else:
        found = header.read(source, "volume", "posterior")
        image = f"{source}/mean" if found["format"] == "posterior" else source
    return StoredArray(f"{image}/0"), found["summary"]


def _format_for(target: str, kind: str | None) -> str:
    suffix = os.path.splitext(target)[1].lower()
    if kind is None and suffix not in SUFFIXES:
        raise DtomoError(
            f"Cannot tell a format from {suffix}. Use .tif, .mrc, .h5 or a folder's name, or give --format."
        )
    return one_of("format", kind or SUFFIXES[suffix], interchange.WRITERS)


def _scaled(array: StoredArray, dtype: np.dtype, window: Window | None) -> Scaled:
    """An integer type is spread over `window`, or else over all the values."""
    unscaled = Scaled(array, np.dtype("float32"))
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
    return Scaled(array, dtype, scale, offset)


def _value_range(volume: Scaled) -> tuple[float, float]:
    extremes = np.array([(np.nanmin(values), np.nanmax(values)) for values in volume], np.float64)
    lows, highs = extremes.T
    return lows.min(), highs.max()


def _checked_window(window: Window) -> tuple[float, float]:
    low, high = window
    if low is None or high is None or not low < high:
        raise DtomoError(f"window must be LOW:HIGH with LOW below HIGH, not {window!r}.")
    return low, high
