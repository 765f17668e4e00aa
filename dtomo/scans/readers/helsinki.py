"""The MATLAB files of the University of Helsinki's X-ray laboratory: a struct with a sinogram and its parameters."""

from dataclasses import dataclass
from posixpath import basename
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, Frames, RawScan
from dtomo.scans.readers import hdf5
from dtomo.store import files
from dtomo.store.units import length_unit


def recognises(head: bytes, size: int) -> bool:
    return head.startswith(b"MATLAB")


def _struct(location: str) -> tuple[Any, dict[str, Any]]:
    """The sinogram, as MATLAB shapes it, and the parameters."""
    import scipy.io

    with files.filesystem(location).open(location, "rb") as file:
        is_hdf5 = hdf5.recognises(file.read(520))
        file.seek(0)
        variables = {} if is_hdf5 else scipy.io.loadmat(file, simplify_cells=True)
    for value in variables.values():
        if isinstance(value, dict) and {"sinogram", "parameters"} <= value.keys():
            return value["sinogram"], value["parameters"]
    if is_hdf5:
        with hdf5.opened(location) as file:
            for group in file.values():
                if hasattr(group, "keys") and {"sinogram", "parameters"} <= set(group):
                    fields = {
                        name: item[()].squeeze() for name, item in group["parameters"].items() if hasattr(item, "dtype")
                    }
                    return group["sinogram"][()].T, fields
    raise DtomoError(f"{location} is a MATLAB file, but holds no struct with the fields sinogram and parameters.")


@dataclass(frozen=True)
class Sinogram:
    """The format can only be read whole, so one chunk it is."""

    location: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def __getitem__(self, region: Any) -> np.ndarray:
        return _struct(self.location)[0][region]


def read(location: str) -> RawScan:
    sinogram, parameters = _struct(location)
    needed = ("angles", "distanceSourceOrigin", "distanceSourceDetector")
    if missing := [name for name in needed if name not in parameters]:
        raise DtomoError(f"The parameters in {location} lack {' and '.join(missing)}.")
    frames = Frames.of(Sinogram(location, sinogram.shape, sinogram.dtype), location)
    if sinogram.ndim == 3:
        frames = Frames(frames.source, (1, 2, 0))  # the laboratory keeps a cone's as (column, view, row)
    scan = RawScan("Helsinki .mat", basename(location), frames, signal="line-integrals", files=[location])
    scan.angles = Angles(np.ravel(parameters["angles"]).astype(np.float64), "deg", "parameters.angles")
    binned = parameters.get("pixelSize", 1.0) * parameters.get("binningPost", 1)  # pixelSize is before binning
    scan.geometry = {
        "source_to_axis": float(parameters["distanceSourceOrigin"]),
        "source_to_detector": float(parameters["distanceSourceDetector"]),
        "pixel_size": float(parameters.get("pixelSizePost", binned)),
    }
    scan.unit = length_unit(parameters.get("distanceUnit")) or "millimeter"
    return scan
