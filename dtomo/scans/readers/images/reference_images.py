"""Flats and darks in image files of their own."""

import re
from posixpath import commonpath, relpath

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import PlacedFlats, RawScan
from dtomo.scans.readers.beside import listed, matching
from dtomo.scans.readers.images.image_files import images_in
from dtomo.scans.readers.images.naming import KINDS, images_among, in_best_format, references_in
from dtomo.store import files

_BEFORE = re.compile(r"before|(?<![a-z])(flats?|ff|ob)?(pre|start|begin|initial)(flats?)?(?![a-z])", re.IGNORECASE)
_AFTER = re.compile(r"after|(?<![a-z])(flats?|ff|ob)?(post|end|final)(flats?)?(?![a-z])", re.IGNORECASE)


def images_at(location: str) -> list[str]:
    """All images in a folder, or that match a pattern."""
    if files.is_folder(location):
        names = images_among(listed(location))
        images = [f"{location}/{name}" for name in in_best_format(names)]
    else:
        images = matching(location)
    if not images:
        raise DtomoError(f"There are no images at {location}.")
    return images


def frames_of(locations: list[str]) -> list[Frames]:
    """Each file by itself, since it may hold one flat or dark, or a stack of them."""
    return [Frames.of(images_in(location), location, image_is="frame") for location in locations]


def attach_references(scan: RawScan, folders: list[str]) -> None:
    """Give the scan the darks and the flats of the first of `folders` that has any."""
    projections = images_among(scan.files) or list(scan.files)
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
        if not any(_fits(frames, scan.frames) for frames in series):
            scan.warn(f"{shown} not taken as {kind}: the projections have another size.")
            continue
        scan.set_references(kind, series)
        scan.files += locations
        if kind == "flats" and place_flats(scan, locations):
            shown += ", from before and after the views"
        scan.notices.append(f"{kind.capitalize()}: {shown}.")


def place_flats(scan: RawScan, locations: list[str]) -> bool:
    """If the names of the flats' files say that some were taken before the views and the rest after, note that."""
    paths = [location.rpartition("://")[2] for location in locations]
    own_names = [relpath(path, commonpath(paths)) for path in paths]
    is_before = [bool(_BEFORE.search(name)) for name in own_names]
    is_after = [bool(_AFTER.search(name)) for name in own_names]
    each_is_one_or_the_other = all(before != after for before, after in zip(is_before, is_after, strict=True))
    if not (any(is_before) and any(is_after) and each_is_one_or_the_other):
        return False
    end = scan.frames.shape[0] - 0.5
    flats = [
        PlacedFlats(end if after else -0.5, frames) for after, (_, frames) in zip(is_after, scan.flats, strict=True)
    ]
    scan.flats = sorted(flats, key=lambda placed: placed.place)
    return True


def _fits(references: Frames, projections: Frames) -> bool:
    _, height, width = projections.shape
    is_sinogram = height == 1  # whose flats are the rows of an image, however many
    return references.shape[2] == width and (is_sinogram or references.shape[1] == height)
