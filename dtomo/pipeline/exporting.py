"""A finished volume as a TIFF stack, MRC or HDF5, a few slices at a time."""

import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.errors import DtomoError, one_of
from dtomo.store import files, header, interchange
from dtomo.store.arrays import StoredArray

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


@dataclass(frozen=True)
class Scaled:
    """A stored volume in another type. A value is stored · scale + offset, with one scale for the whole volume."""

    array: StoredArray
    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0

    def __iter__(self) -> Iterator[np.ndarray]:
        (count, *sides), depth = self.array.shape, self.array.chunks[0]
        depth = max(1, min(depth, SLAB_BYTES // (4 * sides[0] * sides[1])))
        for first in range(0, count, depth):
            for values in self.array[first : first + depth]:
                if self.dtype.kind != "f":
                    limits = np.iinfo(self.dtype)
                    values = np.rint((np.nan_to_num(values).astype(np.float64) - self.offset) / self.scale).clip(
                        limits.min, limits.max
                    )
                yield values.astype(self.dtype, copy=False)


def export(source: str, target: str, kind: str | None, dtype: str, window: Any, overwrite: bool) -> dict[str, Any]:
    store = os.path.dirname(source) if header.peek(source) is None and header.peek(os.path.dirname(source)) else source
    found = header.read(store, "volume", "posterior")
    array = StoredArray(f"{source}/mean/0" if found["format"] == "posterior" and store == source else f"{source}/0")
    suffix = os.path.splitext(target)[1].lower()
    if kind is None and suffix not in SUFFIXES:
        raise DtomoError(
            f"Cannot tell a format from {suffix}. Use .tif, .mrc, .h5 or a folder's name, or give --format."
        )
    kind = one_of("format", kind or SUFFIXES[suffix], interchange.WRITERS)
    volume = _scaled(array, np.dtype(one_of("dtype", dtype, DTYPES)), window)
    if files.is_url(target):
        raise DtomoError(f"export writes to a file system, and {target} is a URL.")
    replaced = interchange.replaceable(target, kind, overwrite)
    about = interchange.About(
        array.shape, volume.dtype, found["summary"]["voxel_size"], found["summary"]["unit"], volume.scale, volume.offset
    )
    partial = os.path.join(os.path.dirname(target), f".{os.path.basename(target)}.{uuid.uuid4().hex[:8]}.partial")
    try:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        interchange.WRITERS[kind](partial, iter(volume), about)
        for old in replaced:
            os.remove(old)
        os.replace(partial, target)
    except OSError as error:
        raise DtomoError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        files.remove(partial)
    return {"output": target, "format": kind, "dtype": dtype, "scale": volume.scale, "offset": volume.offset}


def _scaled(array: StoredArray, dtype: np.dtype, window: Any) -> Scaled:
    plain = Scaled(array, np.dtype("float32"))
    if dtype.kind == "f":
        if window is not None:
            raise DtomoError("window sets the scale of integers. Give an integer dtype with it.")
        return plain
    if window is None:
        extremes = np.array([(np.nanmin(values), np.nanmax(values)) for values in plain], np.float64)
        low, high = extremes[:, 0].min(), extremes[:, 1].max()
    else:
        low, high = window
        if low is None or high is None or not low < high:
            raise DtomoError(f"window must be LOW:HIGH with LOW below HIGH, not {window!r}.")
    limits = np.iinfo(dtype)
    scale = float(high - low) / (limits.max - limits.min) or 1.0
    return Scaled(array, dtype, scale, float(low) - limits.min * scale)
