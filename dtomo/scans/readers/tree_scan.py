"""Finding a scan in a tree of datasets: Data Exchange, NXtomo, looser NeXus, or named paths."""

import re
from posixpath import basename, dirname
from typing import NamedTuple

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import ROWS_FIRST, Frames
from dtomo.scans.raw import RawScan, ReferenceKind
from dtomo.scans.readers import image_keys, tree_metadata
from dtomo.scans.readers.dataset_tree import DARK_NAME, FLAT_NAME, Dataset, Paths, Tree, names_references
from dtomo.store.units import text_of

RIVAL_STACK = 3  # a stack that is less than this many times smaller than the largest could be the scan too
NARROWEST_SINOGRAM = 5  # narrower 2D datasets are tables


class _FoundFrames(NamedTuple):
    path: str
    layout: str  # its standard's name, or empty


def find_scan(tree: Tree, paths: Paths, container: str) -> RawScan:
    """Whatever `paths` does not name is searched for. `container` is HDF5 or Zarr."""
    if paths.data:
        data, layout = _FoundFrames(tree.named(paths.data), layout="")
    else:
        data, layout = _find_frames(tree)
    dataset = tree.datasets[data]
    frames = Frames.of(dataset.open(), f"{data} in {tree.location}")
    if _has_rows_first(dataset):
        frames = Frames(frames.source, ROWS_FIRST)
    scan = RawScan(f"{layout} {container}".strip(), f"{basename(tree.location)}:{data}", frames, files=[tree.location])
    scan.notes.append(f"Frames: {data}.")

    count = frames.shape[0]
    key_path = tree.named(paths.image_key) if paths.image_key else image_keys.find(tree, data, count)
    views = image_keys.sort_frames(tree, key_path, scan) if key_path else np.arange(count)

    _attach_references(tree, data, scan, "flats", paths.flats)
    _attach_references(tree, data, scan, "darks", paths.darks)

    if paths.angles:
        angle_path: str | None = tree.named(paths.angles)
    else:
        angle_path = tree_metadata.find_angles(tree, data, lengths=(count, len(views)))
    if angle_path:
        scan.angles = tree_metadata.angles_of_views(tree, angle_path, count, views)
        scan.is_tilt_series = "tilt" in angle_path.lower()

    if pixel := tree_metadata.find_pixel_size(tree, data):
        scan.pixel_size = pixel.size
        scan.unit = pixel.unit
    if flips := tree_metadata.find_flips(tree, data):
        scan.notes.append(f"The frames are used as stored, although {flips[0]} says that the detector is turned over.")
    return scan


def _has_rows_first(dataset: Dataset) -> bool:
    """Data Exchange may keep a scan as sinograms, and then says so."""
    return len(dataset.shape) == 3 and text_of(dataset.attributes.get("axes")).startswith("y:theta")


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
    """Those that are named, or else those that the image keys marked, or else those beside the frames."""
    if given:
        paths = [tree.named(given)]
    elif scan.references(kind):
        return
    else:
        paths = _images_beside(tree, data, FLAT_NAME if kind == "flats" else DARK_NAME)
    scan.set_references(kind, [_reference(tree.datasets[path], path, scan.frames) for path in paths])


def _images_beside(tree: Tree, data: str, name: re.Pattern[str]) -> list[str]:
    def is_sibling(path: str) -> bool:
        return dirname(path) == dirname(data) and path != data and bool(name.search(basename(path)))

    for link in filter(is_sibling, tree.dangling):
        tree.refuse_if_dangling(link)
    paths = []
    for path, dataset in tree.datasets.items():
        holds_images = dataset.is_numeric and len(dataset.shape) >= 2 and dataset.size > 0
        if holds_images and is_sibling(path):
            paths.append(path)
    return tree.unique(paths)


def _reference(dataset: Dataset, path: str, projections: Frames) -> Frames:
    """Flats or darks, which may follow the projections' order of axes without saying so."""
    frames = Frames.of(dataset.open(), path, image_is="frame")
    fits_as_stored = frames.shape[1:] == projections.shape[1:]
    follows_projections = projections.axes == ROWS_FIRST and len(dataset.shape) == 3 and not fits_as_stored
    if follows_projections or _has_rows_first(dataset):
        return Frames(frames.source, ROWS_FIRST)
    return frames
