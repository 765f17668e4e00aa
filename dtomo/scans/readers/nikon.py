"""Nikon's .xtekct: a text file that describes a cone beam, and numbered TIFFs beside it."""

import re
from posixpath import basename, dirname, splitext

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.naming import gap_in
from dtomo.scans.readers.tiff_pages import Pages
from dtomo.store import files
from dtomo.store.text import decode


def recognises(head: bytes, size: int) -> bool:
    return b"[xtekct]" in head.replace(b"\0", b"").lower()  # UTF-16 has a zero beside each letter


def descriptions_in(folder: str) -> list[str]:
    if not files.is_folder(folder):
        return []
    return [name for name in listed(folder) if name.lower().endswith(".xtekct")]


def read_folder(folder: str) -> RawScan:
    names = descriptions_in(folder)
    if len(names) > 1:
        raise DtomoError(f"{folder} holds several .xtekct files: {', '.join(names)}. Name one.")
    return read(f"{folder}/{names[0]}")


class Settings:
    """The [XTekCT] section. Other sections repeat some of its names."""

    def __init__(self, location: str) -> None:
        self.location = location
        text = decode(files.filesystem(location).cat_file(location), location).replace("\r", "\n")
        after_title = re.split(r"(?i)\[xtekct\]", text)[-1]
        section = re.split(r"(?m)^\s*\[", after_title)[0]
        self.values: dict[str, str] = {}  # by their names in lower case
        for line in section.splitlines():
            name, equals, value = line.partition("=")
            if equals:
                self.values[name.strip().lower()] = value.strip().strip('"')

    def text(self, name: str) -> str:
        return self.values.get(name.lower(), "")

    def number(self, name: str, default: float | None = None) -> float:
        text = self.text(name)
        if not text and default is not None:
            return default
        try:
            return float(text.replace(",", ".").replace("\u2212", "-"))  # as the computer's language writes it
        except ValueError:
            raise DtomoError(f"{self.location} must give {name} as a number, not {text!r}.") from None


def read(location: str) -> RawScan:
    settings = Settings(location)
    source_to_axis = settings.number("SrcToObject")
    source_to_detector = settings.number("SrcToDetector")
    count = int(settings.number("Projections"))
    pixel_size = settings.number("DetectorPixelSizeX")
    if not np.isclose(settings.number("DetectorPixelSizeY", pixel_size), pixel_size, rtol=1e-3):
        raise DtomoError(f"{location} has pixels that are not square. Describe it with a dtomo.VectorGeometry.")

    stem = settings.text("Name") or splitext(basename(location))[0]
    folder = _image_folder(settings)
    images = _images(settings, folder, stem, count)
    frames = Frames.of(Pages.of(images), folder)
    scan = RawScan(
        "Nikon .xtekct",
        f"{stem}_*.tif",
        frames,
        signal="counts",
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        unit="millimeter",
        files=[location, *images],
    )
    scan.pixel_size = pixel_size * _binning(settings, scan, basename(images[0]))
    scan.open_beam = settings.number("WhiteLevel", 0) or None
    first_angle = settings.number("InitialAngle", 0)
    step = settings.number("AngularStep", 360 / count)
    scan.angles = Angles(first_angle + step * np.arange(count), "deg", basename(location))
    return scan


def _image_folder(settings: Settings) -> str:
    folder = dirname(settings.location)
    inner = settings.text("InputFolderName").replace("\\", "/").strip("/")
    if inner and files.is_folder(f"{folder}/{inner}"):
        return f"{folder}/{inner}"
    return folder


def _images(settings: Settings, folder: str, stem: str, count: int) -> list[str]:
    numbered = re.compile(rf"{re.escape(stem)}[_ -]?\d+\.tiff?", re.IGNORECASE)
    series = [name for name in listed(folder) if numbered.fullmatch(name)]
    if len(series) in (count, count + 1):  # the scanner may repeat the first view at the end
        return [f"{folder}/{name}" for name in series[:count]]
    message = f"{settings.location} lists {count} projections, but {folder} holds {len(series)} like {stem}_0001.tif."
    if len(series) > 2 and (gap := gap_in(series, folder)):
        message += f" {gap}"
    raise DtomoError(message)


def _binning(settings: Settings, scan: RawScan, first_image: str) -> int:
    """How many of the detector's pixels, along a side, make one of the images. More than one leaves a note."""
    _, rows, columns = scan.frames.shape
    detector_columns = int(settings.number("DetectorPixelsX", columns))
    region_columns = int(settings.number("RegionPixelsX", detector_columns))
    if columns in (detector_columns, region_columns):
        return 1
    factor, remainder = divmod(detector_columns, columns)
    if remainder or settings.number("DetectorPixelsY", rows) != rows * factor:
        raise DtomoError(
            f"{settings.location} describes a detector {detector_columns} pixels wide, "
            f"but {first_image} is {columns} wide."
        )
    scan.notes.append(f"The images are taken as binned by {factor}: the detector has {detector_columns} columns.")
    return factor
