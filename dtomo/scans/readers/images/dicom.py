"""Projections as DICOM, which pydicom reads."""

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import check_size
from dtomo.scans.readers.extras import needing_extra
from dtomo.scans.readers.images.bitmaps import grey_of
from dtomo.store.ranged_files import open_to_read_through

if TYPE_CHECKING:
    from pydicom import Dataset

# What a projection's tags may say of the geometry. Makers fill them in too differently for them to be used.
_GEOMETRY_TAGS = (
    "DistanceSourceToPatient",
    "DistanceSourceToIsocenter",
    "DistanceSourceToDetector",
    "ImagerPixelSpacing",
    "PixelSpacing",
    "PositionerPrimaryAngle",
)


def recognises(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def _dataset(location: str) -> "Dataset":
    with needing_extra("dicom", location):
        import pydicom

    with open_to_read_through(location) as file:
        return pydicom.dcmread(io.BytesIO(file.read()))


def decoded(location: str) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = _dataset(location)
            check_size((int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns), location)
            images = dataset.pixel_array
            slope = float(dataset.get("RescaleSlope") or 1)
            intercept = float(dataset.get("RescaleIntercept") or 0)
    except DtomoError:
        raise
    except Exception as error:  # pydicom names the plugin that a compressed file needs
        raise DtomoError(f"Cannot read {location}: {error}") from error
    if dataset.get("SamplesPerPixel", 1) > 1:
        images = grey_of(images, location)
    if (slope, intercept) != (1, 0):
        return np.float32(slope) * images + np.float32(intercept)
    return images


def notices_on(location: str) -> list[str]:
    dataset = _dataset(location)
    notices = []
    if "AXIAL" in (dataset.get("ImageType") or ()):
        notices.append("Warning: By their ImageType these are slices of a finished volume, and not projections.")
    if stated := [f"{tag} {dataset.get(tag)}" for tag in _GEOMETRY_TAGS if dataset.get(tag) is not None]:
        notices.append(
            f"The DICOM tags state {', '.join(stated)}, which are not applied. "
            "For a cone, give --source-to-axis, --source-to-detector and --pixel-size."
        )
    return notices
