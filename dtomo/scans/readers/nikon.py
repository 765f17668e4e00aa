"""Nikon's .xtekct: a text file that describes a cone beam, and numbered TIFFs beside it."""

import re
from posixpath import basename, dirname, splitext

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, Frames, RawScan
from dtomo.scans.readers import tiff
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.naming import gap_in
from dtomo.store import files
from dtomo.store.text import decode


def recognises(head: bytes, size: int) -> bool:
    return b"[xtekct]" in head.replace(b"\0", b"").lower()


def descriptions_in(folder: str) -> list[str]:
    return [name for name in listed(folder) if name.lower().endswith(".xtekct")] if files.is_folder(folder) else []


def read_folder(folder: str) -> RawScan:
    if len(names := descriptions_in(folder)) > 1:
        raise DtomoError(f"{folder} holds several .xtekct files: {', '.join(names)}. Name one.")
    return read(f"{folder}/{names[0]}")


class Settings:
    """The [XTekCT] section. Other sections repeat some of its names."""

    def __init__(self, location: str) -> None:
        self.location = location
        text = decode(files.filesystem(location).cat_file(location), location)
        section = re.split(r"(?m)^\s*\[", re.split(r"(?i)\[xtekct\]", text.replace("\r", "\n"))[-1])[0]
        pairs = (line.partition("=") for line in section.splitlines())
        self.values = {name.strip().lower(): value.strip().strip('"') for name, equals, value in pairs if equals}

    def number(self, name: str, default: float | None = None) -> float:
        text = self.values.get(name.lower(), "")
        if not text and default is not None:
            return default
        try:
            return float(text.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            raise DtomoError(f"{self.location} must give {name} as a number, not {text!r}.") from None


def read(location: str) -> RawScan:
    settings, folder = Settings(location), dirname(location)
    geometry = {
        "source_to_axis": settings.number("SrcToObject"),
        "source_to_detector": settings.number("SrcToDetector"),
    }
    count, pixel = int(settings.number("Projections")), settings.number("DetectorPixelSizeX")
    if not np.isclose(settings.number("DetectorPixelSizeY", pixel), pixel, rtol=1e-3):
        raise DtomoError(f"{location} has pixels that are not square. Describe it with a dtomo.VectorGeometry.")
    stem = settings.values.get("name") or splitext(basename(location))[0]
    inner = settings.values.get("inputfoldername", "").replace("\\", "/").strip("/")
    images = f"{folder}/{inner}" if inner and files.is_folder(f"{folder}/{inner}") else folder
    series = [
        name for name in listed(images) if re.fullmatch(rf"{re.escape(stem)}[_ -]?\d+\.tiff?", name, re.IGNORECASE)
    ]
    if len(series) not in (count, count + 1):  # the scanner may repeat the first view at the end
        gap = len(series) > 2 and gap_in(series, images)
        raise DtomoError(
            (
                f"{location} lists {count} projections, "
                f"but {images} holds {len(series)} like {stem}_0001.tif. {gap or ''}"
            ).strip()
        )
    locations = [f"{images}/{name}" for name in series[:count]]
    scan = RawScan(
        "Nikon .xtekct", f"{stem}_*.tif", Frames.of(tiff.Pages.of(locations), images), files=[location, *locations]
    )
    _, rows, columns = scan.frames.shape
    stated = int(settings.number("DetectorPixelsX", columns))
    if columns not in (stated, int(settings.number("RegionPixelsX", stated))):
        if stated % columns or settings.number("DetectorPixelsY", rows) * columns != rows * stated:
            raise DtomoError(
                f"{location} describes a detector {stated} pixels wide, but {series[0]} is {columns} wide."
            )
        pixel *= stated // columns
        scan.notes.append(f"The images are taken as binned by {stated // columns}: the detector has {stated} columns.")
    scan.geometry = geometry | {"pixel_size": pixel}
    scan.unit, scan.signal, scan.open_beam = "millimeter", "counts", settings.number("WhiteLevel", 0) or None
    angles = settings.number("InitialAngle", 0) + settings.number("AngularStep", 360 / count) * np.arange(count)
    scan.angles = Angles(angles, "deg", basename(location))
    return scan
