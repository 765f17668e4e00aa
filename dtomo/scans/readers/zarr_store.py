"""Zarr: an array of projections, or a group laid out like one of the HDF5 formats."""

from functools import partial
from posixpath import basename
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import Angles, Frames, RawScan
from dtomo.scans.readers.dataset_tree import Dataset, Paths, Tree, find_scan
from dtomo.store import files, header
from dtomo.store.arrays import StoredArray, zarr_store
from dtomo.store.units import angle_unit


def recognises(location: str) -> bool:
    return any(files.exists(f"{location}/{name}") for name in ("zarr.json", ".zarray", ".zgroup"))


def read(location: str, paths: Paths) -> RawScan:
    import zarr

    if own := header.peek(location):
        raise DtomoError(f"{location} holds a {own['format']} that dtomo wrote, not a scan.")
    root: Any = zarr.open(zarr_store(location, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        scan = RawScan(
            "Zarr", basename(location), Frames.of(StoredArray(location, ours=False), location), files=[location]
        )
    else:
        tree = Tree(location)
        for name, item in root.members(max_depth=None):
            if isinstance(item, zarr.Array):
                values, source = partial(item.__getitem__, ...), partial(StoredArray, f"{location}/{name}", False)
                tree.datasets[f"/{name}"] = Dataset(item.shape, np.dtype(item.dtype), item.attrs, name, values, source)
        scan = find_scan(tree, paths, "Zarr")
    if missing := scan.frames.source.count_missing():
        scan.notes.append(
            f"Warning: {scan.name} lacks {missing:,} of its chunks, which read as its fill value. "
            "They were either empty, or lost in a copy."
        )
    for name in ("angles_deg", "angles", "theta"):
        if scan.angles is None and name in root.attrs:
            scan.angles = Angles(np.array(root.attrs[name], np.float64), angle_unit(name), f"the attribute {name}")
    return scan
