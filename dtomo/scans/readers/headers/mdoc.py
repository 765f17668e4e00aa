"""The .mdoc in which SerialEM and Thermo Fisher's Tomography describe each image of a tilt series."""

import re
from dataclasses import dataclass
from posixpath import basename, dirname, splitext

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, RawScan, positive_or_none
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.headers.header_text import HeaderText, Section, plain_head
from dtomo.store.text import number_in

_AXIS = re.compile(r"(tilt\s*axis\s*angle)\s*=\s*([-+−]?\d+(?:[.,]\d+)?)", re.IGNORECASE)
SAME_ANGLE = 0.2  # degrees

_IMAGE_TITLE = re.compile(r"\s*ZValue\s*=\s*(\d{1,9})\s*", re.IGNORECASE)


def recognises(head: bytes) -> bool:
    return b"[zvalue=" in plain_head(head)


@dataclass(frozen=True)
class Mdoc:
    """Each array has a number for each image, in the order of the stack."""

    name: str
    stack: str  # the name of its file
    angles: Angles
    pixel_angstroms: float | None
    image_shape: tuple[int, ...] | None
    axis_deg: float | None  # anticlockwise from the direction in which the rows count, as IMOD has it
    exposures: np.ndarray | None

    @classmethod
    def at(cls, location: str) -> "Mdoc":
        header = HeaderText(location)
        images = image_sections(header)
        pixel = header[""].number("PixelSpacing", 0) or images[0].number("PixelSpacing", 0)
        size = re.findall(r"\d{1,9}", header[""].text("ImageSize"))
        return cls(
            name=header.name,
            stack=basename(header[""].text("ImageFile").replace("\\", "/")),
            angles=tilts_in(header),
            pixel_angstroms=pixel if pixel > 0 else None,
            image_shape=(int(size[1]), int(size[0])) if len(size) == 2 else None,
            axis_deg=_axis_angle(header, images[0]),
            exposures=positive_or_none(np.array([image.number("ExposureTime", 0) for image in images])),
        )

    def describe(self, scan: RawScan) -> None:
        """Add to the scan what its own file does not state. It may have been binned or sorted since."""
        count, rows, columns = scan.frames.shape
        scan.is_tilt_series = True
        scan.tilt_axis_deg = self.axis_deg
        if self.axis_deg is not None:
            scan.notices.append(f"The tilt axis is at {self.axis_deg:g}°, by {self.name}.")
        if scan.angles is None:
            scan.angles = self.angles
        is_in_order = len(self.angles.values) == count == len(scan.angles.values) and np.allclose(
            scan.angles.values, self.angles.values, atol=SAME_ANGLE
        )
        if is_in_order and scan.angle_file is None:
            scan.exposures = self.exposures
        if scan.pixel_size is None and self.pixel_angstroms:
            stated_rows, stated_columns = self.image_shape or (rows, columns)
            binning = max(1, round(stated_columns / columns))
            if stated_rows // binning != rows:  # then it was cropped
                binning = 1
            scan.pixel_size = self.pixel_angstroms * binning
            scan.unit = "angstrom"
            scan.notices.append(f"Pixel size: {scan.pixel_size:g} angstrom, from PixelSpacing in {self.name}.")


def _axis_angle(header: HeaderText, first_image: Section) -> float | None:
    """The tilt axis's angle, from a title or else from SerialEM's RotationAngle, which counts from the columns."""
    rotation = first_image.number("RotationAngle") if first_image.text("RotationAngle") else None
    match = _AXIS.search("\n".join(header.titles))
    if match is None:
        return None if rotation is None else rotation - 90
    stated = number_in(match[2])
    assert stated is not None
    if " " in match[1] or rotation is None:  # SerialEM's own
        return stated
    # Versions of Thermo Fisher's program mean different things by the two. This is how IMOD tells them apart.
    for in_the_title, meant in ((rotation - 90, stated), (-90 - rotation, rotation), (90 - rotation, -stated)):
        if abs((stated - in_the_title + 180) % 360 - 180) < SAME_ANGLE:
            return meant
    return stated


def beside(stack: str) -> str | None:
    """The .mdoc of a stack. That of tilts.mrc is tilts.mrc.mdoc or tilts.mdoc, or else one that names it."""
    folder = dirname(stack)
    name = basename(stack).lower()
    found = {other.lower(): f"{folder}/{other}" for other in listed(folder) if other.lower().endswith(".mdoc")}
    stem = splitext(name)[0]
    for wanted in (name, stem, f"{stem}.mrc", f"{stem}.st"):
        if f"{wanted}.mdoc" in found:
            return found[f"{wanted}.mdoc"]
    if len(found) == 1:
        (only,) = found.values()
        if HeaderText(only)[""].text("ImageFile").lower() == name:
            return only
    return None


def is_of_another_stack(location: str, stack: str) -> bool:
    """Whether an .mdoc describes the raw images that this `stack` was made from, and perhaps turned upright."""
    name = basename(stack).lower()
    if basename(location).lower() == f"{name}.mdoc":
        return False
    described = {splitext(basename(location))[0].lower(), Mdoc.at(location).stack.lower()} - {name}
    return name.endswith(".ali") or any(other.lower() in described for other in listed(dirname(stack)))


def stack_of(location: str) -> str:
    folder = dirname(location)
    stem = splitext(basename(location))[0]
    stated = Mdoc.at(location).stack
    names = set(listed(folder)) - {basename(location)}
    for name in (stem, stated, f"{stem}.mrc", f"{stem}.st"):
        if name in names:
            return f"{folder}/{name}"
    raise DtomoError(
        f"{location} describes {stated or stem}, which does not lie beside it. Name the stack as the scan."
    )


def image_sections(header: HeaderText) -> list[Section]:
    """The images' sections in the order of the stack, which is that of their taking and not of their tilts."""
    matches = filter(None, map(_IMAGE_TITLE.fullmatch, header.titles))
    by_number = {int(match[1]): header[match[0]] for match in matches}
    if not by_number:
        raise DtomoError(f"{header.location} describes no images: it has no section such as [ZValue = 0].")
    return [by_number[number] for number in sorted(by_number)]


def tilts_in(header: HeaderText) -> Angles:
    tilts = [image.number("TiltAngle") for image in image_sections(header)]
    return Angles(np.array(tilts), "deg", f"TiltAngle in {header.name}")
