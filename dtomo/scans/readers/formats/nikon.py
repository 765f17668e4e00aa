"""Nikon's .xtekct: a text file that describes a cone beam, and numbered TIFFs beside it.

The direction of rotation and the signs of the offsets and tilts are those with which CIL reads them.
"""

import re
from posixpath import basename, dirname, splitext

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.headers.angle_files import read_angles
from dtomo.scans.readers.headers.header_text import HeaderText, Section, plain_head
from dtomo.scans.readers.images import lab_images
from dtomo.scans.readers.images.lab_images import Binning, Numbered
from dtomo.scans.readers.images.naming import gap_in
from dtomo.store import files
from dtomo.store.units import length_unit

SUFFIX = ".xtekct"
SAME_ANGLE = 0.1  # of a step: listed angles that differ by less from even steps show only the encoder's jitter
_ANGLE_LIST = re.compile(r"(_ctdata\.txt|\.ang)$", re.IGNORECASE)
# What Nikon's own reconstruction does to the values, with the settings at which it does nothing.
_NEUTRAL_CORRECTIONS = {"CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0, "Scattering": 0}


def recognises(head: bytes, size: int) -> bool:
    return b"[xtekct]" in plain_head(head)


def _stem(header: HeaderText) -> str:
    return header["XTekCT"].text("InputName") or header["XTekCT"].text("Name") or splitext(header.name)[0]


def _image_folder(header: HeaderText) -> str:
    folder = dirname(header.location)
    inner = header["XTekCT"].text("InputFolderName").replace("\\", "/").strip("/")
    if inner and files.is_folder(f"{folder}/{inner}"):
        return f"{folder}/{inner}"
    return folder


def images_of(header: HeaderText) -> Numbered:
    prefixes = [_stem(header), header["XTekCT"].text("Name"), splitext(header.name)[0]]
    return lab_images.numbered_images(_image_folder(header), prefixes)


def read(location: str) -> RawScan:
    header = HeaderText(location)
    settings = header["XTekCT"]  # other sections repeat some of its names
    source_to_axis = settings.positive("SrcToObject")
    source_to_detector = settings.positive("SrcToDetector")
    count = settings.count("Projections")
    pixel_size = settings.positive("DetectorPixelSizeX")
    if not np.isclose(settings.number("DetectorPixelSizeY", pixel_size), pixel_size, rtol=1e-3):
        raise DtomoError(f"{location} has pixels that are not square. Describe it with a dtomo.VectorGeometry.")

    scan = lab_images.lab_scan("Nikon .xtekct", f"{_stem(header)}_*.tif", location, _views(header, count))
    scan.turns_the_other_way = True
    scan.source_to_axis = source_to_axis
    scan.source_to_detector = source_to_detector
    scan.unit = length_unit(settings.text("Units") or "mm")
    if scan.unit is None:
        scan.warn(f"{settings.quoted('Units')} in {header.name} is not a unit that dtomo knows. Lengths stay in it.")
    scan.notices.append(
        f"Distances and pixel size: SrcToObject, SrcToDetector and DetectorPixelSizeX in {header.name}."
    )
    _place_detector(scan, header, pixel_size)
    _set_roll_and_tilt(scan, header, pixel_size)
    scan.angles = _angles(scan, header, count)

    if settings.number("WhiteLevel", 0) > 0:
        scan.open_beam = settings.number("WhiteLevel")
        scan.notices.append(f"The open beam is {scan.open_beam:g}, by WhiteLevel.")
    corrections = [name for name, neutral in _NEUTRAL_CORRECTIONS.items() if settings.number(name, neutral) != neutral]
    if corrections:
        shown = ", ".join(map(settings.quoted, corrections))
        scan.warn(f"Nikon's corrections of the values are not applied: {shown}. See --beam-hardening.")
    return scan


def _views(header: HeaderText, count: int) -> list[str]:
    images = images_of(header)
    series = list(images.values())
    is_unbroken = bool(images) and max(images) - min(images) + 1 == len(images)
    # The scanner may repeat the first view at the end, which must not pass for one that is lost.
    if len(series) in (count, count + 1) and (is_unbroken or not _gap(header, series)):
        return series[:count]
    raise DtomoError(
        f"{header.location} lists {count} projections, but {_image_folder(header)} holds {len(series)} "
        f"like {_stem(header)}_0001.tif. {_gap(header, series) or ''}".strip()
    )


def _gap(header: HeaderText, series: list[str]) -> str | None:
    if len(series) <= 2:
        return None
    return gap_in(list(map(basename, series)), _image_folder(header))


def _place_detector(scan: RawScan, header: HeaderText, pixel_size: float) -> None:
    """The images show the whole detector, perhaps binned, or else its region."""
    settings = header["XTekCT"]
    _, rows, columns = scan.frames.shape
    detector = np.array([settings.count("DetectorPixelsY", rows), settings.count("DetectorPixelsX", columns)], float)
    region = np.array([settings.number("RegionPixelsY", detector[0]), settings.number("RegionPixelsX", detector[1])])
    start = np.array([settings.number("RegionStartY", 0), settings.number("RegionStartX", 0)])
    is_region = (region == (rows, columns)) & (start + region <= detector)  # along each axis

    binning: Binning | None = Binning()
    if columns not in (detector[1], region[1]):
        binning = Binning.of(
            scan, (int(settings.number("DetectorPixelsY", rows * (detector[1] // columns))), int(detector[1]))
        )
    if binning is None:
        raise DtomoError(
            f"{header.location} describes a detector {detector[1]:g} pixels wide, "
            f"but {basename(scan.files[1])} is {columns} wide."
        )
    scan.pixel_size = pixel_size * binning.factor

    middle = np.where(is_region, (detector - 1) / 2 - start, (np.array([rows, columns]) - 1) / 2)
    if (region < detector).any():
        use = "places the images on the detector" if is_region.all() else "is not cut out: see --rows and --columns"
        scan.notices.append(f"The region of {header.name}, from RegionStartX and RegionStartY, {use}.")

    rise = settings.number("DetectorOffsetY", 0) / scan.pixel_size  # of the detector, whose first row is its highest
    row = float(middle[0])
    lab_images.state_center_row(scan, row + rise, "DetectorOffsetY and the region", otherwise=row - rise)
    offset, name = _axis_offset(settings)
    column = middle[1] + (offset - settings.number("DetectorOffsetX", 0)) / scan.pixel_size
    lab_images.state_center(scan, float(column), f"{name}, DetectorOffsetX and the region in {header.name}")
    if settings.number("ObjectOffsetY", 0):
        scan.warn(f"{settings.quoted('ObjectOffsetY')} in {header.name} is not applied.")


def _axis_offset(settings: Section) -> tuple[float, str]:
    """The axis's offset on the detector, and what states it. Older versions give it at the top and bottom."""
    if settings.number("ObjectOffsetX", 0):
        magnification = settings.number("SrcToDetector") / settings.number("SrcToObject")
        return settings.number("ObjectOffsetX") * magnification, "ObjectOffsetX"
    ends = settings.number("CentreOfRotationTop", 0) + settings.number("CentreOfRotationBottom", 0)
    return ends / 2, "CentreOfRotationTop and Bottom"


def _set_roll_and_tilt(scan: RawScan, header: HeaderText, pixel_size: float) -> None:
    settings = header["XTekCT"]
    roll = settings.number("ObjectRoll", 0)
    origin = "ObjectRoll"
    if not roll:
        sideways = settings.number("CentreOfRotationBottom", 0) - settings.number("CentreOfRotationTop", 0)
        height = settings.count("DetectorPixelsY", scan.frames.shape[1]) * pixel_size
        roll = float(np.degrees(np.arctan2(sideways, height)))
        origin = "CentreOfRotationTop and Bottom"
    if abs(roll) > 45:
        scan.warn(f"By {origin} in {header.name} the axis is tilted by {roll:.4g}°, which is too much to be applied.")
    elif roll:
        scan.roll_deg = roll
        scan.notices.append(f"The axis is tilted by {roll:.4g}° in the detector's plane, by {origin}.")
    scan.tilt_deg = settings.number("ObjectTilt", 0)
    if scan.tilt_deg:
        scan.notices.append(f"The axis is tilted by {scan.tilt_deg:.4g}° towards the source, by ObjectTilt.")


def _angles(scan: RawScan, header: HeaderText, count: int) -> Angles:
    """The angles of the list beside the header, where they say more than its even steps."""
    settings = header["XTekCT"]
    first = settings.number("InitialAngle", 0)
    step = settings.number("AngularStep", 360 / count)
    even = Angles(first + step * np.arange(count), "deg", header.name)
    location = _angle_list(header)
    if location is None:
        return even
    try:
        values = read_angles(location).values
    except DtomoError as error:
        scan.warn(f"{error} Even steps are taken in its place.")
        return even
    name = basename(location)
    if len(values) not in (count, count + 1):
        scan.warn(f"{name} lists {len(values)} angles for {count} projections. Even steps are taken in its place.")
        return even

    values = values[:count]
    if abs(values[0]) < abs(values[0] - first):  # the list counts from the first view
        values = values + first
    difference = abs((values - even.values + 180) % 360 - 180)
    if np.ptp(difference) <= SAME_ANGLE * abs(step) and difference.max() <= abs(step) / 2:
        scan.notices.append(f"The angles in {name} agree with even steps, to {difference.max():.2g}°.")
        return even
    return Angles(values, "deg", name)


def _angle_list(header: HeaderText) -> str | None:
    """One that is named like the scan, or else one that is named like nothing, or else the only one."""
    for folder in (dirname(header.location), _image_folder(header)):
        names = [name for name in listed(folder) if _ANGLE_LIST.search(name)]
        for stem in (_stem(header), splitext(header.name)[0], ""):
            own = [name for name in names if _ANGLE_LIST.sub("", name).lower() == stem.lower()]
            if own:
                return f"{folder}/{own[-1]}"
        is_alone = sum(name.lower().endswith(SUFFIX) for name in listed(folder)) <= 1
        if len(names) == 1 and is_alone:
            return f"{folder}/{names[0]}"
    return None
