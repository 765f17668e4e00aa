"""The MATLAB files of the University of Helsinki's X-ray laboratory: a struct with a sinogram and its parameters."""

from functools import partial
from posixpath import basename, dirname
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Axes, DecodedWhole, Frames
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.formats import hdf5
from dtomo.scans.readers.trees.dataset_tree import Tree
from dtomo.scans.readers.trees.hdf5_stacks import opened
from dtomo.store.ranged_files import open_binary
from dtomo.store.units import length_unit

MATLAB_HEADER = 512  # bytes before the HDF5 in a file of version 7.3
CONE_AXES: Axes = (1, 2, 0)  # the laboratory keeps a cone's sinogram as (column, view, row)
_FIELDS = {"sinogram", "parameters"}


def recognises(tree: Tree) -> bool:
    structs = [dirname(path) for path in tree.datasets if basename(path) == "sinogram" and path.count("/") == 2]
    return any(path.startswith(f"{struct}/parameters/") for struct in structs for path in tree.datasets)


class _Struct(NamedTuple):
    sinogram: np.ndarray  # as MATLAB shapes it
    parameters: dict[str, Any]  # numbers, arrays and texts


def _struct(location: str) -> _Struct:
    with open_binary(location) as file:
        is_hdf5 = hdf5.recognises(file.read(MATLAB_HEADER + len(hdf5.SIGNATURE)))
        file.seek(0)
        struct = _struct_in_hdf5(location) if is_hdf5 else _struct_in_version_5(file)
    if struct is None:
        raise DtomoError(f"{location} is a MATLAB file, but holds no struct with the fields sinogram and parameters.")
    return struct


def _struct_in_version_5(file: BinaryIO) -> _Struct | None:
    import scipy.io

    for variable in scipy.io.loadmat(file, simplify_cells=True).values():
        if isinstance(variable, dict) and _FIELDS.issubset(variable):
            return _Struct(variable["sinogram"], variable["parameters"])
    return None


def _struct_in_hdf5(location: str) -> _Struct | None:
    with opened(location) as file:
        for variable in file.values():
            is_group = hasattr(variable, "keys")
            if not is_group or not _FIELDS.issubset(variable):
                continue
            parameters = {}
            for name, item in variable["parameters"].items():
                if hasattr(item, "dtype"):
                    parameters[name] = item[()].squeeze()  # MATLAB keeps even one number as a matrix
            return _Struct(variable["sinogram"][()].T, parameters)  # it writes the axes in reverse
    return None


def _sinogram(location: str) -> np.ndarray:
    return _struct(location).sinogram


def read(location: str) -> RawScan:
    sinogram, parameters = _struct(location)
    needed = ("angles", "distanceSourceOrigin", "distanceSourceDetector")
    if missing := [name for name in needed if name not in parameters]:
        raise DtomoError(f"The parameters in {location} lack {' and '.join(missing)}.")
    frames = Frames.of(DecodedWhole(partial(_sinogram, location), sinogram.shape, sinogram.dtype), location)
    if sinogram.ndim == 3:
        frames = Frames(frames.source, CONE_AXES)
    binned_pixel = parameters.get("pixelSize", 1.0) * parameters.get("binningPost", 1)  # pixelSize is before binning
    return RawScan(
        "Helsinki .mat",
        basename(location),
        frames,
        angles=Angles(np.ravel(parameters["angles"]).astype(np.float64), "deg", "parameters.angles"),
        signal="line-integrals",
        source_to_axis=float(parameters["distanceSourceOrigin"]),
        source_to_detector=float(parameters["distanceSourceDetector"]),
        pixel_size=float(parameters.get("pixelSizePost", binned_pixel)),
        unit=length_unit(parameters.get("distanceUnit")) or "millimeter",
        files=[location],
        axes_are_stated=True,
        notices=["Distances and pixel size: the struct's parameters."],
    )
