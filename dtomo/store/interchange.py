"""Other programs' formats for a volume, written a slice at a time, with the voxel size."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import TypedDict

import numpy as np

from dtomo.errors import DtomoError
from dtomo.store.units import METERS

_IMAGEJ_UNITS = {
    "angstrom": "\\u00C5",  # Å, escaped since a TIFF's description is ASCII
    "nanometer": "nm",
    "micrometer": "um",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
}
_IMAGEJ_DTYPES = ("float32", "uint16", "int16", "uint8")
# A TIFF's offsets have 32 bits, and so has the size of an HDF5 chunk.
LARGEST_CLASSIC_FILE = 1 << 32
TIFF_BYTES_A_PAGE = 512  # of tags, with room to spare
LARGEST_CHUNK = 1 << 30
_SLICE_NAMES = {"tiffs": re.compile(r"slice_\d{5,}\.tif"), "dicom": re.compile(r"slice_\d{5,}\.dcm")}  # in a folder


@dataclass(frozen=True)
class About:
    """What a file says of its volume. `shape` and `voxel` are (z, y, x), and a value is stored · scale + offset."""

    shape: tuple[int, ...]
    dtype: np.dtype
    voxel: list[float]
    unit: str | None
    scale: float
    offset: float
    start: tuple[int, ...] = (0, 0, 0)  # of a part of a volume, in voxels from the corner of the whole
    greys: tuple[float, float] | None = None  # the floats that a viewer should first show as black and as white
    steps: int | None = None  # of a time series in one file, each of which has that `shape`
    step_seconds: float | None = None
    first: tuple[float, ...] = (0, 0, 0)  # the first voxel's middle, in voxels from the middle of the whole volume
    name: str = "volume"  # of the file, without its suffix

    @property
    def formula(self) -> str:
        return f"dtomo: value = stored * {self.scale:.9g} + {self.offset:.9g}"


def replaceable(target: str, kind: str, overwrite: bool) -> list[str]:
    """The files in a folder that must go to make room, or an error if `target` may not be replaced."""
    if not os.path.lexists(target):
        return []
    is_folder = os.path.isdir(target)
    names = os.listdir(target) if is_folder else []
    if kind in _SLICE_NAMES:
        if is_folder and not names:
            return []
        is_same_kind = is_folder and all(_SLICE_NAMES[kind].fullmatch(name) for name in names)
    else:
        is_same_kind = not is_folder
    if not is_same_kind:
        raise DtomoError(
            f"{target} exists and is not an export of this kind. It will not be replaced: choose another name."
        )
    if not overwrite:
        raise DtomoError(f"{target} already exists. Replace it with --overwrite, or choose another name.")
    return [os.path.join(target, name) for name in names]


class _TiffTags(TypedDict):
    """Keywords of `tifffile.imwrite`."""

    imagej: bool
    truncate: bool
    bigtiff: bool
    resolution: tuple[float, float]
    metadata: dict[str, str | float]
    photometric: str


def _tiff_tags(about: About, pages: int) -> _TiffTags:
    """The tags from which ImageJ reads a calibration. It keeps a large stack behind one page's; others need BigTIFF."""
    page_bytes = prod(about.shape[1:]) * about.dtype.itemsize + TIFF_BYTES_A_PAGE
    is_large = (pages + 8) * TIFF_BYTES_A_PAGE + pages * page_bytes >= LARGEST_CLASSIC_FILE
    is_imagej = about.dtype.name in _IMAGEJ_DTYPES and 2 * page_bytes < LARGEST_CLASSIC_FILE
    origin = {f"{axis}origin": -start for axis, start in zip("zyx", about.start, strict=True) if start}
    voxel_z, voxel_y, voxel_x = about.voxel
    unit = _IMAGEJ_UNITS.get(about.unit or "", "pixel")
    return {
        "imagej": is_imagej,
        "truncate": is_imagej and is_large,
        "bigtiff": is_large and not is_imagej,
        "resolution": (1 / voxel_x, 1 / voxel_y),
        "metadata": {"spacing": voxel_z, "unit": unit, "Info": about.formula, **origin},
        "photometric": "minisblack",
    }


def write_tiff(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import tifffile

    shape = about.shape if about.steps is None else (about.steps, *about.shape)
    tags = _tiff_tags(about, pages=prod(shape[:-2]))
    tags["metadata"]["axes"] = "TZYX"[-len(shape) :]
    if about.step_seconds:
        tags["metadata"].update(finterval=about.step_seconds, tunit="sec")
    # Or else ImageJ takes its greys from the first slice, which mostly shows air, and the object comes out white.
    if about.dtype.kind != "f":
        tags["metadata"].update(min=0, max=256**about.dtype.itemsize - 1)  # it counts signed types from zero too
    elif about.greys:
        tags["metadata"].update(min=about.greys[0], max=about.greys[1])
    tifffile.imwrite(target, slices, shape=shape, dtype=about.dtype, **tags)


def write_tiffs(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import tifffile

    os.mkdir(target)
    for number, values in enumerate(slices):
        tifffile.imwrite(os.path.join(target, f"slice_{number:05d}.tif"), values, **_tiff_tags(about, pages=1))


def write_mrc(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import mrcfile

    if about.dtype == np.uint8:
        raise DtomoError("MRC has no unsigned bytes. Use --dtype int8.")
    # Make the file with its header, and learn where the values begin.
    with mrcfile.new_mmap(target, about.shape, mrcfile.utils.mode_from_dtype(about.dtype)) as file:
        start = file.data.offset

    # The header wants statistics of the values, which are gathered as the slices pass.
    low = np.inf
    high = -np.inf
    total = 0.0
    squares = 0.0
    with open(target, "r+b") as plain:  # and not through the map, whose pages would count as our memory
        plain.seek(start)
        for values in slices:
            plain.write(values.tobytes())
            wide = values.astype(np.float64)
            low = min(low, wide.min())
            high = max(high, wide.max())
            total = total + wide.sum()
            squares = squares + (wide**2).sum()
    count = np.prod(about.shape, dtype=float)
    mean = total / count

    with mrcfile.mmap(target, "r+") as file:
        angstroms = METERS[about.unit] / METERS["angstrom"] if about.unit else 1.0
        file.voxel_size = tuple(size * angstroms for size in reversed(about.voxel))  # MRC's order is (x, y, z)
        file.header.nzstart, file.header.nystart, file.header.nxstart = about.start
        file.header.dmin = low
        file.header.dmax = high
        file.header.dmean = mean
        file.header.rms = np.sqrt(max(0.0, squares / count - mean**2))
        file.add_label(about.formula)


def write_hdf5(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    import h5py

    _, ny, nx = about.shape
    chunk_rows = min(ny, LARGEST_CHUNK // (nx * about.dtype.itemsize))
    with h5py.File(target, "w") as file:
        volume = file.create_dataset("volume", about.shape, about.dtype, chunks=(1, chunk_rows, nx))
        for number, values in enumerate(slices):
            volume[number] = values
        volume.attrs.update(axes="z:y:x", voxel_size=about.voxel, unit=about.unit or "pixel")
        volume.attrs.update(scale_factor=about.scale, add_offset=about.offset)
        if any(about.start):
            volume.attrs["start"] = about.start
        if about.unit:
            volume.attrs["element_size_um"] = [size * METERS[about.unit] / METERS["micrometer"] for size in about.voxel]
