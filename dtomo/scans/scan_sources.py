"""The frames, flats and darks of a scan, from the files or arrays that the user named."""

import os
from typing import cast

import numpy as np

from dtomo.array_types import ArrayInput, ArraySource, Location
from dtomo.errors import DtomoError
from dtomo.options.scan_options import ScanOptions
from dtomo.scans import readers
from dtomo.scans.axis_order import put_in_order, stored_like
from dtomo.scans.frames import ONE_FRAME, ONE_SINOGRAM, STACK, DaskFrames, Frames
from dtomo.scans.raw import PlacedFlats, RawScan, ReferenceKind
from dtomo.scans.readers import tiff_references, zarr_store
from dtomo.scans.readers.dataset_tree import Paths
from dtomo.store import files


def read_source(source: ArrayInput | Location, options: ScanOptions) -> RawScan:
    """Flats and darks that are given take the place of those that the reader found."""
    paths = Paths(
        data=options["data_path"],
        flats=options["flats_path"],
        darks=options["darks_path"],
        angles=options["angles_path"],
        image_key=options["image_key_path"],
    )
    raw = _projections(source, paths)
    put_in_order(raw, options)

    needs_references = options["signal"] not in ("transmission", "line-integrals")
    kind: ReferenceKind
    for kind in ("flats", "darks"):
        given = options[kind]
        if given is not None or not needs_references:
            # The reader's note on those that it found would mislead.
            raw.notes = [note for note in raw.notes if note.partition(":")[0].lower() != kind]
        if given is not None:
            series = _given_references(given, kind, raw)
            if raw.frames.axes != STACK:
                series = [stored_like(frames, raw.frames) for frames in series]
            raw.set_references(kind, series)

    image_shape = raw.frames.shape[1:]
    raw.flats = [PlacedFlats(place, _fitted(frames, image_shape, "flats")) for place, frames in raw.flats]
    raw.darks = [_fitted(frames, image_shape, "darks") for frames in raw.darks]
    return raw


def _projections(source: ArrayInput | Location, paths: Paths) -> RawScan:
    if isinstance(source, str | os.PathLike):
        return readers.read(files.absolute(source), paths)
    if paths != Paths():
        raise DtomoError("Dataset paths are for HDF5 and Zarr files, and the scan is an array.")
    if not hasattr(source, "shape"):
        raise DtomoError(f"A scan is a path, a URL or an array of (view, row, column), not a {type(source).__name__}.")
    array = cast(ArraySource, source)
    if hasattr(array, "__dask_graph__"):
        array = DaskFrames(array)
    return RawScan("array", "the array", Frames.of(array, "The scan"))


def _given_references(given: ArrayInput | Location, kind: ReferenceKind, raw: RawScan) -> list[Frames]:
    """Flats or darks: a number, an array, a file, a folder or a pattern."""
    if not isinstance(given, str | os.PathLike):
        array = np.asarray(given)
        if array.ndim == 0:
            array = np.broadcast_to(array, raw.frames.shape[1:])
        return [Frames.of(array, kind, image_is="frame")]

    location = files.absolute(given)
    if _is_one_file_or_store(location):
        return _references_in_scan(location, kind, raw)
    images = tiff_references.images_at(location)
    series = tiff_references.frames_of(images)
    raw.files += images
    return series


def _is_one_file_or_store(location: str) -> bool:
    if not files.exists(location):  # a pattern
        return False
    return not files.is_folder(location) or zarr_store.recognises(location)


def _references_in_scan(location: str, kind: ReferenceKind, raw: RawScan) -> list[Frames]:
    """The flats or darks of a file that has its own, and else its frames."""
    other = readers.read(location, Paths())
    raw.files.append(location)
    own = other.references(kind)
    if own and not other.format.startswith("TIFF"):  # a TIFF's are its neighbours, and were not named
        raw.notes.append(f"{kind.capitalize()}: those of the scan in {location}.")
        return own
    if len(other.frames.source.shape) == 3:
        return [other.frames]
    # The reader took the single image for a sinogram.
    return [Frames.of(other.frames.source, location, image_is="frame")]


def _fitted(frames: Frames, image_shape: tuple[int, ...], kind: ReferenceKind) -> Frames:
    if image_shape[0] == 1 and frames.axes == ONE_FRAME:  # a sinogram's flats are its rows
        frames = Frames(frames.source, ONE_SINOGRAM)
    if frames.shape[1:] != image_shape:
        raise DtomoError(f"The {kind} are images of {frames.shape[1:]}, but the projections are of {image_shape}.")
    return frames
