"""Flats and darks in TIFF files of their own."""

from posixpath import basename, dirname

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import listed
from dtomo.scans.readers.naming import KINDS, images_among, references_in
from dtomo.scans.readers.tiff_pages import Pages
from dtomo.store import files


def images_at(location: str) -> list[str]:
    """All images in a folder, or that match a pattern."""
    if files.is_folder(location):
        images = [f"{location}/{name}" for name in images_among(listed(location))]
    else:
        images = [f"{dirname(location)}/{basename(path)}" for path in files.filesystem(location).glob(location)]
    if not images:
        raise DtomoError(f"There are no TIFF images at {location}.")
    return images


def frames_of(locations: list[str]) -> list[Frames]:
    """Each file by itself, since it may hold one flat or dark, or a stack of them."""
    return [Frames.of(Pages.of([location]), location, image_is="frame") for location in locations]


def attach_references(scan: RawScan, folders: list[str]) -> None:
    """Give the scan the darks and the flats of the first of `folders` that has any."""
    projections = list(scan.files)
    for kind in KINDS:
        locations: list[str] = []
        for folder in folders:
            locations = references_in(folder, kind, projections)
            if locations:
                break
        if not locations:
            continue

        series = frames_of(locations)
        shown = locations[0]
        if len(locations) > 1:
            shown += f" and {len(locations) - 1} more"
        if any(_fits(frames, scan.frames) for frames in series):
            scan.set_references(kind, series)
            scan.files += locations
            scan.notes.append(f"{kind.capitalize()}: {shown}.")
        else:
            scan.notes.append(f"Warning: {shown} not taken as {kind}: the projections have another size.")


def _fits(references: Frames, projections: Frames) -> bool:
    _, height, width = projections.shape
    is_sinogram = height == 1  # whose flats are the rows of an image, however many
    return references.shape[2] == width and (is_sinogram or references.shape[1] == height)
