"""Zarr: an array of projections, or a group laid out like one of the HDF5 formats."""

from functools import partial
from math import ceil, prod
from posixpath import basename
from typing import TYPE_CHECKING

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import Angles, PlacedFlats, RawScan
from dtomo.scans.readers.trees.dataset_tree import Attributes, Dataset, Paths, Tree
from dtomo.scans.readers.trees.tree_scan import find_scan, follow_labels
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray, zarr_store
from dtomo.store.units import angle_unit

if TYPE_CHECKING:
    import zarr


def recognises(location: str) -> bool:
    return any(files.exists(f"{location}/{name}") for name in ("zarr.json", ".zarray", ".zgroup"))


def read(location: str, paths: Paths) -> RawScan:
    import zarr

    if own := header.peek(location):
        raise DtomoError(f"{location} holds a {own['format']} that dtomo wrote, not a scan.")
    root = zarr.open(zarr_store(location), mode="r")
    if isinstance(root, zarr.Array):
        scan = RawScan(
            "Zarr", basename(location), Frames.of(StoredArray(location, ours=False), location), files=[location]
        )
        follow_labels(scan, _dataset(root, location, "", scan.notices), {})
    else:
        scan = find_scan(_tree_of(root, location), paths, "Zarr")

    source = scan.frames.source
    if isinstance(source, StoredArray) and (missing := source.count_missing()):
        scan.warn(_lacks(scan.name, missing))
    scan.flats = [PlacedFlats(place, _whole_frames(frames, scan)) for place, frames in scan.flats]
    scan.darks = [_whole_frames(frames, scan) for frames in scan.darks]
    if scan.angles is None:
        scan.angles = _angles_among(root.attrs)
    return scan


def _lacks(name: str, missing: int) -> str:
    return (
        f"{name} lacks {missing:,} of its chunks, which read as its fill value. "
        "They were either empty, or lost in a copy."
    )


def _whole_frames(references: Frames, scan: RawScan) -> Frames:
    """The flats or darks without any that lost a chunk, which would bias their mean towards the fill value."""
    import zarr

    source = references.source
    if not isinstance(source, StoredArray) or source is scan.frames.source or not (missing := source.count_missing()):
        return references
    array = zarr.open_array(zarr_store(source.location), mode="r")
    present = set(files.files_under(source.location))
    if (
        not present - {"zarr.json", ".zarray", ".zattrs"}
        and any(references is darks for darks in scan.darks)
        and not array.fill_value
    ):
        return references  # darks that are all zero are stored as no chunk at all
    axis = references.axes[0]
    is_whole = np.ones(source.shape[axis] if axis is not None else 1, bool)
    for place in np.ndindex(*(ceil(length / side) for length, side in zip(source.shape, source.piece, strict=True))):
        if array.metadata.encode_chunk_key(place) not in present:
            first = 0 if axis is None else place[axis] * source.piece[axis]
            is_whole[first : first + (1 if axis is None else source.piece[axis])] = False

    kept = is_whole[references.numbers]
    sentence = _lacks(source.location, missing)
    if kept.any() and not kept.all():
        references = references.take(kept)
        sentence += " The frames that they belong to are left out."
    if f"Warning: {sentence}" not in scan.notices:
        scan.warn(sentence)
    return references


def _tree_of(root: "zarr.Group", location: str) -> Tree:
    import zarr

    tree = Tree(location, groups={"/": root.attrs})
    for name, item in root.members(max_depth=None):
        if isinstance(item, zarr.Array):
            tree.datasets[f"/{name}"] = _dataset(item, f"{location}/{name}", name, tree.notices)
        else:
            tree.groups[f"/{name}"] = item.attrs
    return tree


def _dataset(array: "zarr.Array", location: str, name: str, notices: list[str]) -> Dataset:
    source = partial(StoredArray, location, ours=False)

    def whole() -> np.ndarray:
        is_partly_there = array.size > 1 and 0 < source().count_missing() < prod(array.cdata_shape)
        if is_partly_there and max(source().piece) > 1:  # a chunk of one value is missing whenever that is zero
            notices.append(f"Warning: {_lacks(location, source().count_missing())}")
        return np.asarray(array[...])

    labels = [label or "" for label in getattr(array.metadata, "dimension_names", None) or ()]
    return Dataset(
        array.shape, np.dtype(array.dtype), array.attrs, name, whole, source, labels.copy
    )  # Zarr has no links


def _angles_among(attributes: Attributes) -> Angles | None:
    for name in ("angles_deg", "angles", "theta"):
        if name in attributes:
            return Angles(np.array(attributes[name], np.float64), angle_unit(name), f"the attribute {name}")
    return None
