"""Which axes of a stack are its views, rows and columns, where the file does not label them."""

import re
from collections.abc import Sequence
from dataclasses import replace

from dtomo.errors import DtomoError
from dtomo.geometry import Geometry
from dtomo.options.scan_options import ScanOptions
from dtomo.scans.angles import listed_count
from dtomo.scans.frames import Axes, Frames
from dtomo.scans.raw import PlacedFlats, RawScan

NAMES = ("view", "row", "column")
OTHER_NAMES = {"angle": "view", "theta": "view", "projection": "view", "y": "row", "slice": "row", "x": "column"}


def put_in_order(raw: RawScan, options: ScanOptions) -> None:
    """As `axes` says, or else so that the views lie along the one axis that is as long as the list of angles."""
    if options["axes"] is not None:
        _reorder(raw, _given_axes(options["axes"], raw))
        return
    axes = _axes_that_fit(raw, options)
    if axes is not None:
        _reorder(raw, axes)
        raw.notes.append(
            f"The order of the axes is taken as {_spelt(axes)}, since only that has one view for each of the "
            f"{raw.frames.shape[0]} angles. If not, say --axes."
        )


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
