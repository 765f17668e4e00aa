"""The formats of viewers that place a volume in space: NRRD, NIfTI, DICOM, and raw values with a .vgi.

Lengths are in millimeters, from the middle of the whole volume. dtomo's x, y and z are right-handed, and y falls as a
slice's row grows. They are written as the patient's left, posterior and superior, which is what ITK calls x, y and z.
"""

import gzip
import os
import re
from collections.abc import Iterator
from datetime import datetime
from typing import BinaryIO

import numpy as np

from dtomo.errors import DtomoError
from dtomo.legibility import one_line
from dtomo.store.interchange import About
from dtomo.store.units import METERS

LONGEST_NIFTI_1_SIDE = 32767
LONGEST_DICOM_NAME = 64  # bytes
_REQUIRED_BUT_MAY_BE_EMPTY = (
    "PatientBirthDate",
    "PatientSex",
    "PatientPosition",
    "ReferringPhysicianName",
    "StudyID",
    "AccessionNumber",
    "PositionReferenceIndicator",
    "Manufacturer",
    "KVP",
    "AcquisitionNumber",
)


def _steps(about: About) -> np.ndarray:
    """How far a column, a row and a slice lead along x, y and z. A volume without a unit counts as in millimeters."""
    millimeters = METERS[about.unit] / METERS["millimeter"] if about.unit else 1.0
    return np.array(about.voxel[::-1]) * millimeters * [1, -1, 1]


def _origin(about: About) -> np.ndarray:
    return _steps(about) * about.first[::-1] + 0.0


def _write_values(file: BinaryIO | gzip.GzipFile, slices: Iterator[np.ndarray]) -> None:
    for values in slices:
        file.write(values.astype(values.dtype.newbyteorder("<")).tobytes())


def write_nrrd(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    def vector(numbers: np.ndarray) -> str:
        return f"({','.join(f'{number + 0.0:.12g}' for number in numbers)})"

    lines = [
        "NRRD0004",
        f"type: {'float' if about.dtype.kind == 'f' else about.dtype.name}",
        "dimension: 3",
        f"sizes: {' '.join(map(str, about.shape[::-1]))}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: raw",
        "space: left-posterior-superior",
        'space units: "mm" "mm" "mm"',
        f"space directions: {' '.join(map(vector, np.diag(_steps(about))))}",
        f"space origin: {vector(_origin(about))}",
        f"scale:={about.scale:.9g}",
        f"offset:={about.offset:.9g}",
    ]
    with open(target, "wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        _write_values(file, slices)


def write_nifti(target: str, slices: Iterator[np.ndarray], about: About, *, is_compressed: bool = False) -> None:
    import nibabel

    affine = np.diag([*_steps(about), 1.0])
    affine[:3, 3] = _origin(about)
    affine[:2] *= -1  # NIfTI counts to the right and to the front

    header = nibabel.Nifti1Header(endianness="<")
    if max(about.shape) > LONGEST_NIFTI_1_SIDE:
        header = nibabel.Nifti2Header(endianness="<")
    header.set_data_shape(about.shape[::-1])
    header.set_data_dtype(about.dtype)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_slope_inter(about.scale, about.offset)
    with open(target, "wb") as plain:
        file = gzip.GzipFile(f"{about.name}.nii", "wb", compresslevel=1, fileobj=plain) if is_compressed else plain
        with file:
            header.write_to(file)
            _write_values(file, slices)


def write_raw(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    """A .vgi cannot say that y falls with the row. So the last row comes first, or a part would be mirrored."""
    with open(target, "wb") as file:
        _write_values(file, (values[::-1] for values in slices))


def write_vgi(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    """What VGStudio and Dragonfly need to know of the .raw beside it."""
    if about.dtype.kind == "f":
        kind = "float"
        low, high = about.greys or (0, 1)
    else:
        kind = "unsigned integer" if about.dtype.kind == "u" else "signed integer"
        low, high = np.iinfo(about.dtype).min, np.iinfo(about.dtype).max
    size = " ".join(map(str, about.shape[::-1]))
    values = [f"datatype = {kind}", f"datarange = {low:.9g} {high:.9g}", f"bitsperelement = {8 * about.dtype.itemsize}"]
    corner = _origin(about) + _steps(about) * [0, about.shape[1] - 1, 0]
    lines = [
        "{volume1}",
        "[representation]",
        f"size = {size}",
        *values,
        "[file1]",
        "SkipHeader = 0",
        "FileFormat = raw",
        f"Size = {size}",
        f"Name = {one_line(about.name)}.raw",
        *values,
        "{volumeprimitive1}",
        "[geometry]",
        "status = visible",
        f"position = {' '.join(f'{place:.12g}' for place in corner)}",
        f"resolution = {' '.join(f'{side:.12g}' for side in abs(_steps(about)))}",
        "unit = mm",
        "[volume]",
        "volume = volume1",
        "[description]",
        f"text = {one_line(about.name)}",
    ]
    with open(target, "wb") as file:
        file.write("\r\n".join([*lines, ""]).encode())


def write_dicom(target: str, slices: Iterator[np.ndarray], about: About) -> None:
    """A series of CT images, a file for each slice."""
    try:
        from pydicom import Dataset, FileMetaDataset, uid
        from pydicom.valuerep import format_number_as_ds
    except ImportError as error:
        raise DtomoError("Writing DICOM needs pydicom. Install it with: pip install 'dtomo[dicom]'") from error

    def decimals(*numbers: float) -> list[str]:
        return [format_number_as_ds(float(number)) for number in numbers]

    step_x, step_y, step_z = _steps(about)
    now = datetime.now()
    name = re.sub(r"[\\=^]", " ", one_line(about.name))  # which would split it
    name = name.encode()[:LONGEST_DICOM_NAME].decode(errors="ignore")
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    tags: dict[str, object] = (
        {
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
            "PatientName": name,
            "PatientID": name,
            "SeriesDescription": name,
            "SeriesNumber": 1,
            "StudyDate": f"{now:%Y%m%d}",
            "StudyTime": f"{now:%H%M%S}",
            "SoftwareVersions": "dtomo",
            "PixelSpacing": decimals(-step_y, step_x),
            "SliceThickness": decimals(step_z),
            "ImageOrientationPatient": [1, 0, 0, 0, -1, 0],
            "RescaleSlope": decimals(about.scale),
            "RescaleIntercept": decimals(about.offset),
            "RescaleType": "US",  # unspecified
        }
        | {tag: uid.generate_uid(None) for tag in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")}
        | dict.fromkeys(_REQUIRED_BUT_MAY_BE_EMPTY)
    )
    for keyword, value in tags.items():
        setattr(image, keyword, value)
    os.mkdir(target)
    for number, values in enumerate(slices):
        image.InstanceNumber = number + 1
        image.ImagePositionPatient = decimals(*(_origin(about) + np.array([0, 0, number * step_z])))
        image.set_pixel_data(values, "MONOCHROME2", 16)  # which gives it an instance's UID too
        image.save_as(os.path.join(target, f"slice_{number:05d}.dcm"), enforce_file_format=True)
