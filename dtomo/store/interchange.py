"""Other programs' formats for a volume, written a slice at a time, with the voxel size."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.store.units import METERS

_SYMBOLS = {
    "angstrom": "\\u00C5",
    "nanometer": "nm",
    "micrometer": "um",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
}
_SLICE = re.compile(r"slice_\d{5,}\.tif")


@dataclass(frozen=True)
class About:
    shape: tuple[int, ...]
    dtype: np.dtype
    voxel: list[float]
    unit: str | None
    scale: float
    offset: float

    @property
    def formula(self) -> str:
        return f"dtomo: value = stored * {self.scale:.9g} + {self.offset:.9g}"


def replaceable(target: str, kind: str, overwrite: bool) -> list[str]:
    """The files in a folder that must go to make room, or an error if `target` may not be replaced."""
    names = os.listdir(target) if os.path.isdir(target) else None
    if not os.path.lexists(target) or (names == [] and kind == "tiffs"):
        return []
    if (names is not None) != (kind == "tiffs") or not all(map(_SLICE.fullmatch, names or ())):
        raise DtomoError(
            f"{target} exists and is not an export of this kind. It will not be replaced: choose another name."
        )
    if not overwrite:
        raise DtomoError(f"{target} already exists. Replace it with --overwrite, or choose another name.")
    return [os.path.join(target, name) for name in names or ()]


def _tiff_tags(about: About) -> dict[str, Any]:
    """As ImageJ reads a calibration."""
    metadata = {"spacing": about.voxel[0], "unit": _SYMBOLS.get(about.unit or "", "pixel"), "Info": about.formula}
    is_imagej = about.dtype.name in ("float32", "uint16", "int16", "uint8")
    return {
        "imagej": is_imagej,
        "resolution": (1 / about.voxel[2], 1 / about.voxel[1]),
        "metadata": metadata,
        "photometric": "minisblack",
    }


def write_tiff(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import tifffile

    tags = _tiff_tags(about)
    tags["metadata"]["axes"] = "ZYX"
    tifffile.imwrite(target, slices, shape=about.shape, dtype=about.dtype, **tags)


def write_tiffs(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import tifffile

    os.mkdir(target)
    for number, values in enumerate(slices):
        tifffile.imwrite(os.path.join(target, f"slice_{number:05d}.tif"), values, **_tiff_tags(about))


def write_mrc(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import mrcfile

    if about.dtype == np.uint8:
        raise DtomoError("MRC has no unsigned bytes. Use --dtype int8.")
    with mrcfile.new_mmap(target, about.shape, mrcfile.utils.mode_from_dtype(about.dtype)) as file:
        start = file.data.offset
    low, high, total, squares = np.inf, -np.inf, 0.0, 0.0
    with open(target, "r+b") as plain:  # and not through the map, whose pages would count as our memory
        plain.seek(start)
        for values in slices:
            plain.write(values.tobytes())
            wide = values.astype(np.float64)
            low = min(low, wide.min())
            high = max(high, wide.max())
            total = total + wide.sum()
            squares = squares + (wide**2).sum()
    with mrcfile.mmap(target, "r+") as file:
        angstroms = METERS[about.unit] / METERS["angstrom"] if about.unit else 1.0
        file.voxel_size = tuple(size * angstroms for size in about.voxel[::-1])
        count = np.prod(about.shape, dtype=float)
        fields = file.header
        fields.dmin, fields.dmax, fields.dmean = low, high, total / count
        fields.rms = np.sqrt(max(0.0, squares / count - (total / count) ** 2))
        file.add_label(about.formula)


def write_hdf5(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import h5py

    with h5py.File(target, "w") as file:
        volume = file.create_dataset("volume", about.shape, about.dtype, chunks=(1, *about.shape[1:]))
        for number, values in enumerate(slices):
            volume[number] = values
        volume.attrs.update(axes="z:y:x", voxel_size=about.voxel, unit=about.unit or "pixel")
        volume.attrs.update(scale_factor=about.scale, add_offset=about.offset)
        if about.unit:
            volume.attrs["element_size_um"] = [size * METERS[about.unit] / METERS["micrometer"] for size in about.voxel]


WRITERS = {"tiff": write_tiff, "tiffs": write_tiffs, "mrc": write_mrc, "hdf5": write_hdf5}
