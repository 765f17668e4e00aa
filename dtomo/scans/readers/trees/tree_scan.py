"""Finding a scan in a tree of datasets: Data Exchange, NXtomo, looser NeXus, or named paths."""

import re
from posixpath import basename, dirname
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import ONE_SINOGRAM, STACK, Frames
from dtomo.scans.raw import OnlyReferences, PlacedFlats, RawScan, ReferenceKind
from dtomo.scans.readers.images.naming import is_only_about_references
from dtomo.scans.readers.trees import axis_labels, tree_angles, tree_geometry, tree_levels, tree_movement
from dtomo.scans.readers.trees.dataset_tree import (
    DARK_NAME,
    FLAT_NAME,
    Attributes,
    Dataset,
    Paths,
    Tree,
    names_references,
    nearest_first,
)
from dtomo.scans.readers.trees.tree_fields import Fields
from dtomo.scans.readers.trees.tree_of_images import scan_of_images
from dtomo.store.units import text_of

RIVAL_STACK = 3  # a stack that is less than this many times smaller than the largest could be the scan too
NARROWEST_SINOGRAM = 5  # narrower 2D datasets are tables

PROJECTION = 0
FLAT = 1
DARK = 2
ALIGNMENT = -1  # in image_key_control: a frame taken to check the alignment, which image_key calls a projection


class _FoundFrames(NamedTuple):
    path: str
    layout: str  # its standard's name, or empty


def find_scan(tree: Tree, paths: Paths, container: str) -> RawScan:
    """Whatever `paths` does not name is searched for. `container` is HDF5 or Zarr."""
    if paths == Paths(data=paths.data) and (scan_of_single_images := scan_of_images(tree, paths.data)):
        return scan_of_single_images
    if paths.data:
        data, layout = _FoundFrames(tree.named(paths.data), layout="")
    else:
        _refuse_only_references(tree)
        data, layout = _find_frames(tree)
    entry = tree.entry_of(data)
    frames = Frames.of(tree.datasets[data].open(), f"{data} in {tree.location}")
    scan = RawScan(f"{layout} {container}".strip(), f"{basename(tree.location)}:{data}", frames, files=[tree.location])
    scan.notices.append(f"Frames: {data}.")
    follow_labels(scan, tree.datasets[data], axis_labels.group_labelling(tree, data))

    count = scan.frames.shape[0]
    key_path = tree.named(paths.image_key) if paths.image_key else _find_image_keys(entry, data, count)
    views = _sort_by_image_keys(tree, key_path, scan) if key_path else np.arange(count)
    fields = Fields(entry, data, count, views)

    _attach_references(tree, data, scan, "flats", paths.flats)
    _attach_references(tree, data, scan, "darks", paths.darks)
    _set_angles(scan, tree, fields, paths.angles)
    tree_levels.set_level(scan, fields, "flats")
    tree_levels.set_level(scan, fields, "darks")
    tree_levels.place_flats(scan, fields)
    tree_levels.set_light(scan, fields)
    tree_levels.name_the_rest(scan, fields)
    tree_geometry.set_lengths(scan, fields)
    tree_geometry.set_flips(scan, fields)
    tree_geometry.name_the_rest(scan, fields)
    tree_movement.set_stage(scan, fields)
    tree_movement.set_shifts(scan, fields)
    scan.times = tree_angles.stated_times(fields)
    scan.notices += dict.fromkeys(tree.notices)
    return scan


def follow_labels(scan: RawScan, dataset: Dataset, group: Attributes) -> None:
    stated = axis_labels.stated_axes(dataset, group)
    if stated is None:
        return
    axes, labels = stated
    scan.axes_are_stated = True
    if axes != scan.frames.axes:
        _, row_axis, column_axis = axes
        scan.labels_swap_the_sides = row_axis is not None and column_axis is not None and row_axis > column_axis
        scan.frames = Frames(scan.frames.source, axes)
        scan.notices.append(f"The order of the axes follows their labels: {labels}.")


def _set_angles(scan: RawScan, tree: Tree, fields: Fields, given: str | None) -> None:
    if given:
        path: str | None = tree.named(given)
        scan.angles = tree_angles.angles_of_views(tree, tree.named(given), fields.count, fields.views)
    else:
        path = tree_angles.find_angles(fields.tree, fields.data, lengths=(fields.count, len(fields.views)))
        if path is None and not scan.axes_are_stated:  # the views may lie along another axis
            path = tree_angles.find_angles(fields.tree, fields.data, lengths=scan.frames.source.shape)
        scan.angles = tree_angles.stated_angles(fields, path)
    scan.is_tilt_series = "tilt" in (path or "").lower()


def _refuse_only_references(tree: Tree) -> None:
    """Some programs leave an empty dataset, or one of a single frame, in the place of the projections."""
    images = [path for path, dataset in tree.datasets.items() if dataset.is_numeric and _are_images(dataset)]
    references = [path for path in images if names_references(_own_name(path))]
    if not references or tree.dangling:
        return
    width = tree.datasets[references[0]].shape[-1]
    others = [tree.datasets[path].shape for path in images if path not in references]
    if any(shape[0] > 1 and (len(shape) == 3 or width in shape) for shape in others):
        return
    found: dict[ReferenceKind, list[Frames]] = {}
    for path in tree.unique(references):
        kind: ReferenceKind = "darks" if DARK_NAME.search(_own_name(path)) else "flats"
        found.setdefault(kind, []).append(Frames.of(tree.datasets[path].open(), path, image_is="frame"))
    raise _only_references(tree, found)


def _own_name(path: str) -> str:
    """The dataset's name. NeXus calls them all data, and then the group tells, unless it is a sample like white_oak."""
    group = basename(dirname(path))
    if basename(path) == "data" and is_only_about_references(group):
        return group
    return basename(path)


def _are_images(dataset: Dataset) -> bool:
    return dataset.size > 0 and (len(dataset.shape) == 3 or (len(dataset.shape) == 2 and min(dataset.shape) > 1))


def _only_references(tree: Tree, found: dict[ReferenceKind, list[Frames]]) -> OnlyReferences:
    kinds = sorted(found, reverse=True)
    flags = " and ".join(f"--{kind}" for kind in kinds)
    return OnlyReferences(f"{tree.location} holds only {' and '.join(kinds)}, and no scan. Give it as {flags}.", found)


def _find_frames(tree: Tree) -> _FoundFrames:
    """Where a standard puts them, or else the one large stack."""
    usual = _usual_places(tree)
    present = [found for found in usual if found.path in tree.datasets]
    detectors = tree.unique(found.path for found in present if found.path.endswith("/detector/data"))
    if len(detectors) > 1:
        listed = ", ".join(found.path for found in present[:6])
        raise DtomoError(f"{tree.location} holds several scans: {listed}. Pick one with --data-path.")
    if present:
        return present[0]
    for found in usual:
        tree.refuse_if_dangling(found.path)

    path = _one_large_stack(tree)
    is_nexus = any("NX_class" in attributes for attributes in tree.groups.values())
    return _FoundFrames(path, "NeXus" if is_nexus else "")


def _usual_places(tree: Tree) -> list[_FoundFrames]:
    places = [_FoundFrames("/exchange/data", "Data Exchange")]
    for path, dataset in tree.datasets.items():
        if basename(path) == "definition" and text_of(dataset.values()).lower() == "nxtomo":
            entry = dirname(path)
            places.append(_FoundFrames(f"{entry}/instrument/detector/data", "NXtomo"))
            places.append(_FoundFrames(f"{entry}/data/data", "NXtomo"))
    return places


def _one_large_stack(tree: Tree) -> str:
    stacks = _possible_projections(tree, rank=3)
    if not stacks:
        # Before a 2D dataset passes for a sinogram, the frames may be in a file that is missing.
        for link in tree.dangling:
            if basename(link) == "data":
                tree.refuse_if_dangling(link)
        images = _possible_projections(tree, rank=2)
        stacks = [path for path in images if min(tree.datasets[path].shape) >= NARROWEST_SINOGRAM]
    largest = max((tree.datasets[path].size for path in stacks), default=0)
    large = [path for path in stacks if tree.datasets[path].size * RIVAL_STACK > largest]
    if len(large) != 1:
        what = "several stacks of images" if large else "no stack of projections"
        raise DtomoError(f"{tree.location} holds {what}. {tree.inventory()} Name the frames with --data-path.")
    return large[0]


def _possible_projections(tree: Tree, rank: int) -> list[str]:
    paths = []
    for path, dataset in tree.datasets.items():
        if not dataset.is_numeric or len(dataset.shape) != rank or names_references(basename(path)):
            continue
        # There must be several views and, in a stack, several columns. One row is enough.
        if min(dataset.shape[::2]) > 1:
            paths.append(path)
    return tree.unique(paths)


def _attach_references(tree: Tree, data: str, scan: RawScan, kind: ReferenceKind, given: str | None) -> None:
    """Attach the flats and darks: those named, or else those marked by image keys, or else those nearby."""
    if given:
        paths = [tree.named(given)]
    elif scan.references(kind):
        return
    else:
        paths = _images_beside(tree, data, FLAT_NAME if kind == "flats" else DARK_NAME)
    scan.set_references(kind, [_reference(tree.datasets[path], path, scan.frames) for path in paths])
    if paths:
        scan.notices.append(f"{kind.capitalize()}: {', '.join(paths)}.")


def _images_beside(tree: Tree, data: str, name: re.Pattern[str]) -> list[str]:
    def is_sibling(path: str) -> bool:
        return dirname(path) == dirname(data) and path != data and bool(name.search(basename(path)))

    for link in filter(is_sibling, tree.dangling):
        tree.refuse_if_dangling(link)
    paths = []
    for path, dataset in tree.datasets.items():
        holds_images = dataset.is_numeric and len(dataset.shape) >= 2 and dataset.size > 1
        if holds_images and is_sibling(path):
            paths.append(path)
    return tree.unique(paths)


def _reference(dataset: Dataset, path: str, projections: Frames) -> Frames:
    """Flats or darks, which may follow the projections' order of axes without saying so."""
    frames = Frames.of(dataset.open(), path, image_is="frame")
    stated = axis_labels.stated_axes(dataset, {})
    if stated is not None:
        return Frames(frames.source, stated[0])
    if projections.axes in (STACK, ONE_SINOGRAM):
        return frames
    if frames.shape[1:] != projections.shape[1:] and len(dataset.shape) == len(projections.source.shape):
        return Frames(frames.source, projections.axes)
    if frames.shape[1:] != projections.shape[1:] and len(dataset.shape) == 2 and projections.shape[1] > 1:
        return frames.transposed()
    return frames


def _find_image_keys(tree: Tree, data: str, count: int) -> str | None:
    """The path of the keys for the `count` frames at `data`."""
    paths = [path for path, dataset in tree.datasets.items() if basename(path) == "image_key" and dataset.is_numeric]
    paths = nearest_first(paths, data)
    detector = basename(dirname(data))
    of_this_detector = [path for path in paths if basename(dirname(path)) == detector]
    others = [path for path in paths if path not in of_this_detector]
    for path in of_this_detector + others:
        # Keys of another length beside the frames are a fault to report. Elsewhere they belong to another detector.
        if tree.datasets[path].shape[:1] == (count,) or dirname(path) == dirname(data):
            return path
    return None


def _sort_by_image_keys(tree: Tree, path: str, scan: RawScan) -> np.ndarray:
    """Split the scan's frames into views, flats and darks by the keys at `path`, and return the views' numbers."""
    frames = scan.frames
    keys = np.rint(np.ravel(tree.datasets[path].values()))
    if len(keys) != frames.shape[0]:
        raise DtomoError(f"{path} has {len(keys)} entries, but {scan.name} has {frames.shape[0]} frames.")
    control = tree.datasets.get(f"{path}_control")
    if control is not None and control.shape == keys.shape:
        keys = np.where(control.values() == ALIGNMENT, ALIGNMENT, keys)

    views = np.flatnonzero(keys == PROJECTION)
    flats = np.flatnonzero(keys == FLAT)
    darks = np.flatnonzero(keys == DARK)
    if not len(views):
        marked: dict[ReferenceKind, np.ndarray] = {"flats": flats, "darks": darks}
        if found := {kind: [frames.take(numbers)] for kind, numbers in marked.items() if len(numbers)}:
            raise _only_references(tree, found)
        raise DtomoError(f"{path} in {tree.location} marks no frame as a projection.")
    places = np.searchsorted(views, flats) - 0.5  # half a view before the next one
    scan.frames = frames.take(views)
    scan.flats = [PlacedFlats(float(place), frames.take(flats[places == place])) for place in np.unique(places)]
    scan.darks = [frames.take(darks)] if len(darks) else []
    return views
