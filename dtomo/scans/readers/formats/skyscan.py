"""Bruker's SkyScan: a .log, and numbered images beside it that the scanner has divided by their flat."""

from posixpath import dirname, splitext

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.headers.header_text import HeaderText, plain_head
from dtomo.scans.readers.images import lab_images
from dtomo.scans.readers.images.lab_images import Binning, Numbered
from dtomo.scans.readers.images.reference_images import attach_references

SUFFIX = ".log"
PARALLEL_FROM = 10_000  # millimeters. Logs for optical and synchrotron scans put the source at least this far.
NOTABLE_STRETCH = 0.02  # of a pixel's sides. Other readers differ on whether the images still have it.
MICROMETER = 1e-3  # in millimeters


def recognises(head: bytes, size: int) -> bool:
    words = plain_head(head)
    return b"[acquisition]" in words and (b"objecttosource" in words or b"=skyscan" in words)


def images_of(log: HeaderText) -> Numbered:
    prefixes = [log["Acquisition"].text("Filename Prefix"), splitext(log.name)[0]]
    # The log among NRecon's slices is named like them.
    prefixes = [prefix for prefix in prefixes if not prefix.lower().endswith("_rec")]
    return lab_images.numbered_images(dirname(log.location), prefixes)


def read(location: str) -> RawScan:
    log = HeaderText(location)
    acquisition = log["Acquisition"]
    images = images_of(log)
    prefix = acquisition.text("Filename Prefix") or splitext(log.name)[0]
    lab_images.require_images(images, location, f"{prefix}0000.tif")

    scan = lab_images.lab_scan("Bruker SkyScan", f"{prefix}*", location, list(images.values()))
    if acquisition.word("Scanning Trajectory") not in ("", "ROUND"):
        scan.leaves_the_circle = f"{location} has {acquisition.quoted('Scanning Trajectory')}."
    _set_angles(scan, log, images)
    _set_geometry(scan, log)
    _set_levels(scan, log)
    _name_the_rest(scan, log)
    return scan


def _set_angles(scan: RawScan, log: HeaderText, images: Numbered) -> None:
    acquisition = log["Acquisition"]
    numbers = np.array(list(images))
    stated = acquisition.count("Number of Files", len(images))
    if numbers[0] == 1 or numbers[0] >= stated:  # the scanner counts from 0, and other programs may not
        numbers -= numbers[0]
    if not (len(numbers) == stated - 1 == numbers[-1] + 1):  # some versions count a preview too
        lab_images.warn_of_missing(scan, numbers, stated, log.name)

    step = acquisition.number("Rotation Step (deg)")
    origin = f"Rotation Step in {log.name}"
    if acquisition.word("Rotation Direction") == "CW":
        step = -step
        origin = f"Rotation Step and Rotation Direction in {log.name}"
    scan.angles = Angles(acquisition.number("Scanning Start Angle", 0) + step * numbers, "deg", origin)


def _set_geometry(scan: RawScan, log: HeaderText) -> None:
    acquisition = log["Acquisition"]
    _, rows, columns = scan.frames.shape
    stated_shape = acquisition.count("Number of Rows", rows), acquisition.count("Number of Columns", columns)
    if _is_offset(log):  # the log counts the columns of one of the camera's places, and the images may be joined
        stated_shape = stated_shape[0], columns * max(1, round(stated_shape[0] / rows))
    binning = Binning.of(scan, stated_shape)
    if binning is None:
        lab_images.warn_of_other_size(scan, stated_shape, log.name)
    factor = binning.factor if binning else 1

    source_to_axis = acquisition.positive("Object to Source (mm)")
    # Old logs do not place the camera. One at the axis, with pixels to match, gives the same rays.
    source_to_detector = acquisition.positive("Camera to Source (mm)", source_to_axis)
    magnification = source_to_detector / source_to_axis
    pixel_at_axis, pixel_name = _pixel_at_axis(log, magnification)
    if source_to_axis >= PARALLEL_FROM:
        scan.pixel_size = pixel_at_axis * factor
        scan.notices.append(f"Geometry: parallel, since {acquisition.quoted('Object to Source (mm)')} in {log.name}.")
    else:
        scan.pixel_size = pixel_at_axis * factor * magnification
        scan.source_to_axis = source_to_axis
        scan.source_to_detector = source_to_detector
        scan.notices.append(f"Distances: Object to Source and Camera to Source in {log.name}.")
    scan.notices.append(f"Pixel size: {pixel_at_axis * factor:.6g} millimeter at the axis, from {pixel_name}.")

    if binning and scan.source_to_axis and acquisition.text("Optical Axis (line)"):
        # Lines are counted from the lower edge, as NRecon counts its slices, and an image's rows from the top.
        row = binning.place(stated_shape[0] - 0.5 - acquisition.number("Optical Axis (line)"))
        lab_images.state_center_row(scan, row, "Optical Axis, counted from below", otherwise=rows - 1 - row)
    for name in ("Postalignment", "Post-alignment"):
        if log["Reconstruction"].text(name):
            offset = log["Reconstruction"].number(name) / factor
            lab_images.state_center(scan, (columns - 1) / 2 + offset, f"{name} in {log.name}")


def _pixel_at_axis(log: HeaderText, magnification: float) -> tuple[float, str]:
    """The pixel at the axis, and its name in the log. It is calibrated, and differs a little from the camera's."""
    acquisition = log["Acquisition"]
    for name in ("Scaled Image Pixel Size", "Image Pixel Size"):
        if acquisition.number(f"{name} (um)", 0) > 0:
            return acquisition.number(f"{name} (um)") * MICROMETER, name
    if not log["System"].text("Camera Pixel Size (um)") or not acquisition.text("Camera to Source (mm)"):
        raise DtomoError(f"{log.location} must give Image Pixel Size (um) as a number above zero.")
    binning = acquisition.word("Camera binning").partition("X")[0].strip() or "1"
    if not binning.isdecimal() or int(binning) == 0:
        raise DtomoError(
            f"{log.location} must give Camera binning as in 2x2, not {acquisition.text('Camera binning')!r}."
        )
    camera_pixel = log["System"].positive("Camera Pixel Size (um)") * int(binning) * MICROMETER
    return camera_pixel / magnification, "Camera Pixel Size and Camera binning"


def _set_levels(scan: RawScan, log: HeaderText) -> None:
    acquisition = log["Acquisition"]
    correction = acquisition.word("Flat Field Correction")
    if not correction.startswith("ON"):
        attach_references(scan, [dirname(log.location)])
    if correction.startswith("OFF"):
        if not scan.flats:
            scan.warn(f"{log.name} has Flat Field Correction=OFF. Without --flats, expect rings.")
    elif scan.frames.dtype.itemsize > 1 and acquisition.number("Reference Intensity", 0) > 0:
        scan.open_beam = acquisition.number("Reference Intensity")
        scan.notices.append(f"The open beam is {scan.open_beam:g}, by Reference Intensity.")


def _is_offset(log: HeaderText) -> bool:
    acquisition = log["Acquisition"]
    return (
        acquisition.number("Number Of Horizontal Offset Positions", 1) > 1 or acquisition.word("Camera Offset") == "ON"
    )


def _name_the_rest(scan: RawScan, log: HeaderText) -> None:
    acquisition = log["Acquisition"]
    parts = acquisition.number("Number of connected scans", 1)
    if parts > 1:
        scan.warn(
            f"This is one of {parts:g} connected scans, by {log.name}. Each has its own log, and they are not joined."
        )
    for name in ("Camera X/Y Ratio", "CameraXYRatio"):
        stretch = abs(log["System"].number(name, 1) - 1)
        sentence = f"{log['System'].quoted(name)} is not applied, so heights may be off by {stretch:.1%}."
        if stretch > NOTABLE_STRETCH:
            scan.warn(sentence)
        elif stretch:
            scan.notices.append(sentence)
    if _is_offset(log):
        scan.warn(f"By {log.name} the camera was offset. The images are taken as already joined side by side.")
    if acquisition.number("Image Rotation", 0):
        scan.notices.append(
            f"{acquisition.quoted('Image Rotation')} is not applied: a run measures the roll that is left."
        )
    drifts = [name for name in listed(dirname(log.location)) if name.lower().endswith("_ts.csv")]
    if drifts and not acquisition.text("TS modified at"):
        scan.warn(f"The thermal shifts in {drifts[0]} are not applied. NRecon can apply them to the images.")
