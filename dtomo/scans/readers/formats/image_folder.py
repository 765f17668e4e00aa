"""A folder of numbered images, one for each view."""

import re
from posixpath import basename, dirname
from typing import NamedTuple

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import angle_file, listed, matching
from dtomo.scans.readers.formats import image_stack
from dtomo.scans.readers.formats.image_stack import headers_beside
from dtomo.scans.readers.headers.angle_files import log_of_angles
from dtomo.scans.readers.images import image_files
from dtomo.scans.readers.images.naming import (
    gap_in,
    images_among,
    in_best_format,
    in_order,
    is_image,
    is_picture,
    kind_of,
    series_among,
    series_in,
)
from dtomo.scans.readers.images.reference_images import attach_references
from dtomo.store import files

MOST_REFERENCES = 100  # a longer series may be projections, whatever it is called


class Series(NamedTuple):
    folder: str
    names: list[str]


def read(series: Series) -> RawScan:
    folder, names = series
    locations = [f"{folder}/{name}" for name in names]
    if len(locations) == 1:
        return image_stack.read(locations[0])
    images = image_files.series_of(locations)
    if images.shape[0] > len(locations) and (first := _unnumbered_first(series)):
        return read(Series(folder, [first, *names]))
    frames = Frames.of(images, folder)
    scan = RawScan(f"{image_files.format_at(locations[0])} series", f"{basename(folder)}/", frames, files=locations)
    scan.has_loose_references = True
    scan.notices.append(f"Frames: {names[0]} to {names[-1]} in {folder}.")
    if images.shape[0] > len(locations):
        scan.notices.append(f"The {len(names)} files are joined into one scan of {images.shape[0]} images.")
    scan.notices += image_files.notices_on(locations[0], images)
    scan.gap = gap_in(names, folder)
    attach_references(scan, [folder, dirname(folder)])
    scan.angle_file = angle_file(folder, dirname(folder)) or log_of_angles([folder, dirname(folder)], images.shape[0])
    scan.unread_headers = headers_beside(scan, [folder])
    # The folder above may belong to many scans, so only what looks like a scanner's header is named.
    scan.unread_headers += [header for header in headers_beside(scan, [dirname(folder)]) if header.speaks_of_a_source]
    return scan


def _unnumbered_first(series: Series) -> str | None:
    """A camera that goes on in a new file when one is full may number all but the first, as in a.tif and a_1.tif."""
    first = re.sub(r"[\W_]*\d+(?=(\.ome)?\.\w+$)", "", series.names[0])
    return first if first != series.names[0] and files.exists(f"{series.folder}/{first}") else None


def read_folder(location: str, series: Series) -> RawScan:
    """Read a series that was found in the folder at `location`, and not named by the user."""
    scan = read(series)
    for folder in dict.fromkeys([series.folder, location]):
        scan.other_images += [f"{folder}/{name}" for name in images_among(listed(folder))]
    return scan


def read_pattern(pattern: str) -> RawScan:
    """Read the images that match a pattern, such as scan/proj_*.tif."""
    matches = [location for location in matching(pattern) if is_image(basename(location))]
    if not matches:
        raise DtomoError(f"{pattern} does not exist, and matches no image file.")
    folder, *others = dict.fromkeys(map(dirname, matches))
    if others:
        raise DtomoError(f"{pattern} matches images in several folders, such as {folder} and {others[0]}. Name one.")
    names = in_best_format([basename(location) for location in matches])
    scan = read(Series(folder, in_order(names)))
    joined = series_among(names)
    if len(joined) > 1 and max(map(len, joined)) > 1:
        shown = " and ".join(f"{len(series)} like {series[0]}" for series in joined[:3])
        scan.warn(f"The pattern joins several series into one scan: {shown}. If that is not meant, narrow it.")
    return scan


def projections_in(location: str) -> Series | None:
    """The longest series in the folder, or else in the folders just below it."""
    others = [f"{location}/{name}" for name in listed(location) if not is_image(name) and not kind_of(name)]
    subfolders = [other for other in others if files.is_folder(other)]

    series = _longest_series([location], is_alone=not others)
    # A single image above a folder of them is a preview or the like, and so are pictures above a folder of TIFFs.
    if series is not None and len(series.names) > 1 and not is_picture(series.names[0]):
        return series
    below = _longest_series(subfolders, is_alone=not others)
    if series is None or below is None:
        return series or below
    if is_picture(below.names[0]) and (len(series.names) > 1 or not is_picture(series.names[0])):
        return series
    return below


def _longest_series(folders: list[str], *, is_alone: bool) -> Series | None:
    """`is_alone` says that there is nothing else that could hold the projections."""
    every = [Series(folder, names) for folder in folders for names in series_in(folder)]
    candidates = [series for series in every if not kind_of(series.names[0])]
    if not candidates:
        # A sample may be called flatworm, so a name counts against a series only if there is another.
        candidates = [series for series in every if is_alone or len(series.names) > MOST_REFERENCES]
    # A stray TIFF does not outweigh a series of FITS, but slices saved as PNG do not rival the TIFFs.
    measured = [series for series in candidates if not is_picture(series.names[0])]
    if any(len(series.names) > 1 for series in measured) or all(len(series.names) == 1 for series in candidates):
        candidates = measured or candidates
    best_names = in_best_format([series.names[0] for series in candidates if len(series.names) > 1])
    candidates = [series for series in candidates if len(series.names) == 1 or series.names[0] in best_names]
    if not candidates:
        return None

    longest, *shorter = sorted(candidates, key=lambda series: -len(series.names))
    if shorter and 2 * len(shorter[0].names) > len(longest.names):
        if is_picture(longest.names[0]) and len(longest.names) == 1:  # a few figures
            return None
        shown = " and ".join(f"{len(names)} like {folder}/{names[0]}" for folder, names in (longest, shorter[0]))
        raise DtomoError(
            f"There are several series of images: {shown}. Name one with a pattern, as in 'scan/proj_*.tif'."
        )
    return longest
