"""The frames, flats and darks of a scan, from the files or arrays that the user named."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from posixpath import basename
from typing import cast

import numpy as np

from dtomo.array_types import ArrayInput, ArraySource, Location
from dtomo.errors import DtomoError
from dtomo.geometry import Geometry
from dtomo.options.scan_options import RawFrames, ScanOptions
from dtomo.scans import readers
from dtomo.scans.angles import listed_count
from dtomo.scans.frames import ONE_FRAME, ONE_SINOGRAM, STACK, Axes, DaskFrames, Frames
from dtomo.scans.raw import OnlyReferences, PlacedFlats, RawScan, ReferenceKind
from dtomo.scans.readers.formats import zarr_store
from dtomo.scans.readers.headers import mdoc
from dtomo.scans.readers.images import headerless, reference_images
from dtomo.scans.readers.images.naming import is_picture, series_among, some_of
from dtomo.scans.readers.trees.dataset_tree import Paths
from dtomo.store import files
from dtomo.store.credentials import without_its_query

NAMES = ("view", "row", "column")
OTHER_NAMES = {"angle": "view", "theta": "view", "projection": "view", "y": "row", "slice": "row", "x": "column"}
LARGEST_IMAGE = 1 << 25  # pixels, that are read to see how a sinogram lies
AIR = 0.05  # of the shadow's height: how much air varies at most


def read_source(source: ArrayInput | Location, options: ScanOptions) -> RawScan:
    """Flats and darks that are given take the place of those that the reader found."""
    layout = cast(RawFrames | None, options["raw_frames"])
    with headerless.laid_out_as(layout):
        raw = _read_source(source, options)
    if layout and not any(location.lower().endswith(headerless.SUFFIXES) for location in raw.files):
        raise DtomoError(f"--raw-frames is for .raw and .bin files, and {raw.name} has none.")
    return raw


def _read_source(source: ArrayInput | Location, options: ScanOptions) -> RawScan:
    paths = Paths(
        data=options["data_path"],
        flats=options["flats_path"],
        darks=options["darks_path"],
        angles=options["angles_path"],
        image_key=options["image_key_path"],
    )
    raw = _projections(source, paths, has_angles=options["angles"] is not None or options["geometry"] is not None)
    _keep_closing_view(raw, options)
    _add_given_mdoc(raw, options)
    put_in_order(raw, options)

    needs_references = options["signal"] not in ("transmission", "line-integrals")
    kind: ReferenceKind
    for kind in ("flats", "darks"):
        given = options[kind]
        if given is not None or not needs_references:
            # The reader's notice on those that it found would mislead.
            raw.notices = [notice for notice in raw.notices if notice.partition(":")[0].lower() != kind]
        if given is not None:
            files_before = len(raw.files)
            series = _given_references(given, kind, raw)
            if raw.frames.axes != STACK:
                series = [stored_like(frames, raw.frames) for frames in series]
            raw.set_references(kind, series)
            if kind == "flats" and len(series) > 1 and len(raw.files) - files_before == len(series):
                reference_images.place_flats(raw, raw.files[files_before:])

    image_shape = raw.frames.shape[1:]
    raw.flats = [PlacedFlats(place, _fitted(frames, image_shape, "flats")) for place, frames in raw.flats]
    raw.darks = [_fitted(frames, image_shape, "darks") for frames in raw.darks]
    _name_unused_images(raw)
    return raw


def _keep_closing_view(raw: RawScan, options: ScanOptions) -> None:
    """A scanner's spare last view is left out, unless the user's angles count it."""
    if raw.with_closing_view is None:
        return
    geometry = options["geometry"]
    views = geometry.views if isinstance(geometry, Geometry) else listed_count(raw, options)
    if options["endpoint"] or views == raw.with_closing_view.shape[0]:
        raw.frames = raw.with_closing_view


def _add_given_mdoc(raw: RawScan, options: ScanOptions) -> None:
    """One that is given for its angles also states the tilt axis and the pixel size."""
    given = options["angles"]
    if not isinstance(given, str | os.PathLike) or not os.fspath(given).lower().endswith(".mdoc"):
        return
    location = files.absolute(given)
    if files.exists(location) and raw.tilt_axis_deg is None:
        mdoc.Mdoc.at(location).describe(raw)


def _name_unused_images(raw: RawScan) -> None:
    """A few are previews. Several of one series may be flats, if none were found, or else another scan."""
    used = set(raw.files)
    names = [basename(location) for location in raw.other_images if location not in used]
    if not names:
        return
    sentence = f"Other images in the folder are not used: {some_of(names)}."
    measured = [series for series in series_among(names) if not is_picture(series[0])]
    longest = max(map(len, measured), default=0)
    if longest > 1 and not raw.flats:
        raw.warn(f"{sentence} If they are flats or darks, give --flats and --darks.")
    else:
        raw.notices.append(sentence)


def _projections(source: ArrayInput | Location, paths: Paths, *, has_angles: bool) -> RawScan:
    if isinstance(source, str | os.PathLike):
        raw = readers.read(files.absolute(source), paths, has_angles=has_angles)
        raw.name = without_its_query(raw.name, files.absolute(source))
        return raw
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
        return _references_in_scan(location, Paths(), kind, raw)
    container, _, dataset = location.rpartition(":")
    if "/" in container and _is_one_file_or_store(container):
        return _references_in_scan(container, Paths(data=dataset), kind, raw)
    images = reference_images.images_at(location)
    series = reference_images.frames_of(images)
    raw.files += images
    return series


def _is_one_file_or_store(location: str) -> bool:
    if not files.exists(location):  # a pattern
        return False
    return not files.is_folder(location) or zarr_store.recognises(location)


def _references_in_scan(location: str, paths: Paths, kind: ReferenceKind, raw: RawScan) -> list[Frames]:
    """The flats or darks of a file that has its own, and else its frames. Of a named dataset, those in it."""
    raw.files.append(location)
    try:
        other = readers.read(location, paths)
    except OnlyReferences as only:
        if kind not in only.found:
            raise DtomoError(f"--{kind} is {location}, which holds only {' and '.join(only.found)}.") from None
        raw.notices.append(f"{kind.capitalize()}: those in {location}.")
        return only.found[kind]
    own = other.references(kind)
    if paths.data:
        own = [frames for frames in own if frames.source is other.frames.source]
    if own and not other.has_loose_references:  # those are its neighbours, and were not named
        raw.notices.append(f"{kind.capitalize()}: those of the scan in {location}.")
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


def put_in_order(raw: RawScan, options: ScanOptions) -> None:
    """Order the axes as `axes` says, or else so that the views lie along the one with a view for each angle."""
    if options["axes"] is not None:
        _reorder(raw, _given_axes(options["axes"], raw))
        raw.axes_are_stated = False  # so that nothing turns them again
        return
    axes = _axes_that_fit(raw, options)
    if axes is not None:
        _reorder(raw, axes)
        raw.notices.append(
            f"The order of the axes is taken as {_spelt(axes)}, since only that has one view for each of the "
            f"{raw.frames.shape[0]} angles. If not, say --axes."
        )
    elif _lies_on_its_side(raw, options):
        _reorder(raw, (1, None, 0))
        raw.notices.append(
            "The sinogram is turned, as by --axes column,view, since its top and bottom show air, and its sides do "
            "not. If not, say --axes view,column."
        )
    elif raw.doubt_of_the_order:
        raw.notices.append(raw.doubt_of_the_order)


def _lies_on_its_side(raw: RawScan, options: ScanOptions) -> bool:
    """Whether a file's one image has its views in its columns: each has the same mass, and ends in air."""
    frames = raw.frames
    views, _, columns = frames.shape
    if frames.axes != ONE_SINOGRAM or not raw.files or raw.axes_are_stated or raw.flats or frames.chosen is not None:
        return False
    is_counted = options["geometry"] is not None or listed_count(raw, options) not in (None, columns)
    if is_counted or options["flats"] is not None or min(views, columns) < 16 or views * columns > LARGEST_IMAGE:
        return False
    image = np.nan_to_num(frames.read(slice(None))[:, 0], posinf=0, neginf=0)
    down = image.mean(axis=1)
    width = max(1, views // 48)
    ends = [image[rows].mean(axis=0) for rows in np.s_[:width, width : 2 * width, -width:]]
    is_air = max(np.ptp(np.mean(ends, axis=1)) / 2, ends[0].std(), ends[-1].std()) < AIR * np.ptp(down)
    is_smooth = np.diff(down).std() < 0.5 * down.std()
    return bool(is_air and is_smooth and image.mean(axis=0).std() < 0.3 * down.std())


def _given_axes(given: str | Sequence[str], raw: RawScan) -> Axes:
    if isinstance(given, str):
        words = re.findall(r"[^\s,:()]+", given)
    elif isinstance(given, Sequence):
        words = [str(word) for word in given]
    else:
        words = []
    singulars = [word.lower().removesuffix("s") for word in words]
    names = [OTHER_NAMES.get(word, word) for word in singulars]

    shape = tuple(raw.frames.source.shape)
    wanted = list(NAMES)
    if len(shape) == 2:
        wanted.remove("row")
    if sorted(names) != sorted(wanted):
        raise DtomoError(
            f"--axes must name the axes of {raw.name}, whose shape is {shape}, in the order in which they are stored, "
            f"as in {','.join(wanted)}. It is {given!r}."
        )
    places = {name: place for place, name in enumerate(names)}
    return tuple(places.get(name) for name in NAMES)


def _axes_that_fit(raw: RawScan, options: ScanOptions) -> Axes | None:
    """None if the frames fit as they are, or if no other order is certain."""
    frames = raw.frames
    flats_fit = any(flats.shape[1:] == frames.shape[1:] for flats in raw.references("flats"))
    if raw.axes_are_stated or raw.gap or flats_fit or frames.chosen is not None or options["angle_rows"] is not None:
        return None
    geometry = options["geometry"]
    if isinstance(geometry, Geometry):
        views: int | None = geometry.views
    else:
        views = listed_count(raw, options)
    shape = tuple(frames.source.shape)
    if views is None or views == frames.shape[0] or shape.count(views) != 1:
        return None

    view_axis = shape.index(views)
    others = [axis for axis in range(len(shape)) if axis != view_axis]
    if len(others) == 1:
        return view_axis, None, others[0]
    return view_axis, *others


def _reorder(raw: RawScan, axes: Axes) -> None:
    if raw.frames.chosen is not None and axes[0] != raw.frames.axes[0]:
        raise DtomoError(f"--axes cannot move the views of {raw.name}, since the file marks them along another axis.")
    raw.frames = replace(raw.frames, axes=axes)
    raw.flats = [PlacedFlats(place, stored_like(frames, raw.frames)) for place, frames in raw.flats]
    raw.darks = [stored_like(frames, raw.frames) for frames in raw.darks]


def stored_like(references: Frames, projections: Frames) -> Frames:
    """Flats or darks in the projections' order of axes, if they fit those only so."""
    image_shape = projections.shape[1:]
    if references.shape[1:] == image_shape:
        return references
    candidates = [references.transposed()]
    if len(references.source.shape) == len(projections.source.shape):
        candidates.insert(0, replace(references, axes=projections.axes))
    for candidate in candidates:
        if candidate.shape[1:] == image_shape:
            return candidate
    return references


def _spelt(axes: Axes) -> str:
    stored = sorted((place, name) for place, name in zip(axes, NAMES, strict=True) if place is not None)
    return ",".join(name for _, name in stored)
