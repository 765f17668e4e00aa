"""A folder of numbered TIFF images, one for each view."""

from posixpath import basename, dirname
from typing import NamedTuple

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.scans.readers import tiff
from dtomo.scans.readers.beside import angle_file, listed
from dtomo.scans.readers.naming import gap_in, images_among, in_order, is_image, kind_of, series_in
from dtomo.scans.readers.tiff_pages import Pages
from dtomo.scans.readers.tiff_references import attach_references
from dtomo.store import files

MOST_REFERENCES = 100  # a longer series may be projections, whatever it is called


class _Series(NamedTuple):
    folder: str
    names: list[str]


def read(location: str) -> RawScan:
    """`location` is the folder of the projections, the folder above that, or a pattern such as scan/proj_*.tif."""
    folder, names = _projections_in(location) if files.exists(location) else _matching(location)
    locations = [f"{folder}/{name}" for name in names]
    if len(locations) == 1:
        return tiff.read(locations[0])
    scan = RawScan("TIFF series", f"{basename(folder)}/", Frames.of(Pages.of(locations), folder), files=locations)
    scan.notes.append(f"Frames: {names[0]} to {names[-1]} in {folder}.")
    scan.gap = gap_in(names, folder)
    attach_references(scan, [folder, dirname(folder)])
    scan.angle_file = angle_file(folder, dirname(folder))
    return scan


def _matching(pattern: str) -> _Series:
    matches = [basename(path) for path in files.filesystem(pattern).glob(pattern)]
    names = in_order(images_among(matches))
    if not names:
        raise DtomoError(f"{pattern} does not exist, and matches no TIFF file.")
    return _Series(dirname(pattern), names)


def _projections_in(location: str) -> _Series:
    """The longest series in the folder, or else in the folders just below it."""
    others = [f"{location}/{name}" for name in listed(location) if not is_image(name) and not kind_of(name)]
    subfolders = [other for other in others if files.is_folder(other)]

    series = _longest_series([location], is_alone=not others)
    # A single image above a folder of them is a preview or the like.
    if series is not None and (len(series.names) > 1 or not any(map(series_in, subfolders))):
        return series
    series = _longest_series(subfolders, is_alone=not others)
    if series is None:
        raise DtomoError(f"{location} is a folder with no TIFF projections in it, and not a Zarr store.")
    return series


def _longest_series(folders: list[str], *, is_alone: bool) -> _Series | None:
    """`is_alone` says that there is nothing else that could hold the projections."""
    every = [_Series(folder, names) for folder in folders for names in series_in(folder)]
    candidates = [series for series in every if not kind_of(series.names[0])]
    if not candidates:
        # A sample may be called flatworm, so a name counts against a series only if there is another.
        candidates = [series for series in every if is_alone or len(series.names) > MOST_REFERENCES]
    if not candidates:
        return None

    longest, *shorter = sorted(candidates, key=lambda series: -len(series.names))
    if shorter and 2 * len(shorter[0].names) > len(longest.names):
        shown = " and ".join(f"{len(names)} like {folder}/{names[0]}" for folder, names in (longest, shorter[0]))
        raise DtomoError(
            f"There are several series of images: {shown}. Name one with a pattern, as in 'scan/proj_*.tif'."
        )
    return longest
