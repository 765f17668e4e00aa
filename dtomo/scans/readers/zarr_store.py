"""Zarr: an array of projections, or a group laid out like one of the HDF5 formats."""

from functools import partial
from posixpath import basename
from typing import TYPE_CHECKING

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.frames import Frames
from dtomo.scans.raw import Angles, RawScan
from dtomo.scans.readers.dataset_tree import Attributes, Dataset, Paths, Tree
from dtomo.scans.readers.tree_scan import find_scan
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
    root = zarr.open(zarr_store(location, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        frames = Frames.of(StoredArray(location, ours=False), location)
        scan = RawScan("Zarr", basename(location), frames, files=[location])
    else:
        scan = find_scan(_tree_of(root, location), paths, "Zarr")

    source = scan.frames.source
    assert isinstance(source, StoredArray)
    if missing := source.count_missing():
        scan.notes.append(
            f"Warning: {scan.name} lacks {missing:,} of its chunks, which read as its fill value. "
            "They were either empty, or lost in a copy."
        )
    if scan.angles is None:
        scan.angles = _angles_among(root.attrs)
    return scan


def _tree_of(root: "zarr.Group", location: str) -> Tree:
    import zarr

    tree = Tree(location)
    for name, item in root.members(max_depth=None):
        if isinstance(item, zarr.Array):
            tree.datasets[f"/{name}"] = Dataset(
                shape=item.shape,
                dtype=np.dtype(item.dtype),
                attributes=item.attrs,
                identity=name,  # Zarr has no links
                values=partial(_whole, item),
                open=partial(StoredArray, f"{location}/{name}", ours=False),
            )
    return tree


def _whole(array: "zarr.Array") -> np.ndarray:
    return np.asarray(array[...])


def _angles_among(attributes: Attributes) -> Angles | None:
    for name in ("angles_deg", "angles", "theta"):
        if name in attributes:
            return Angles(np.array(attributes[name], np.float64), angle_unit(name), f"the attribute {name}")
    return None
