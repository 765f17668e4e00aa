"""The sections of an .mdoc, of which there is one for each image of a tilt series."""

import re

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles
from dtomo.scans.readers.headers.header_text import HeaderText, Section

_IMAGE_TITLE = re.compile(r"\s*ZValue\s*=\s*(\d{1,9})\s*", re.IGNORECASE)


def image_sections(header: HeaderText) -> list[Section]:
    """In the order of the stack, which is that in which the images were taken, and not that of their tilts."""
    matches = filter(None, map(_IMAGE_TITLE.fullmatch, header.titles))
    by_number = {int(match[1]): header[match[0]] for match in matches}
    if not by_number:
        raise DtomoError(f"{header.location} describes no images: it has no section such as [ZValue = 0].")
    return [by_number[number] for number in sorted(by_number)]


def tilts_in(header: HeaderText) -> Angles:
    tilts = [image.number("TiltAngle") for image in image_sections(header)]
    return Angles(np.array(tilts), "deg", f"TiltAngle in {header.name}")
