"""MATLAB's .mat, whose variables are searched for a scan as the datasets of an HDF5 file are."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.scans.frames import DecodedWhole
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.beside import angle_file_of
from dtomo.scans.readers.formats import hdf5, helsinki
from dtomo.scans.readers.trees.dataset_tree import Dataset, Paths, Tree
from dtomo.scans.readers.trees.tree_scan import find_scan
from dtomo.store.ranged_files import first_bytes, open_binary


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB")


def read(location: str, paths: Paths) -> RawScan:
    if hdf5.recognises(first_bytes(location, hdf5.SIGNATURE_OFFSETS[1] + len(hdf5.SIGNATURE))):  # version 7.3
        with hdf5.tree_of(location) as stored:
            tree = Tree(location)
            for path, dataset in stored.datasets.items():
                if not path.startswith("/#") and dataset.attributes.get("MATLAB_class") != b"char":
                    tree.datasets[path] = _as_matlab_shapes_it(dataset)
            return _scan_in(tree, paths)

    tree = Tree(location)
    for path, values in _variables(location).items():
        source = DecodedWhole(partial(_variable, location, path), values.shape, values.dtype)
        tree.datasets[path] = Dataset(values.shape, values.dtype, {}, path, values.copy, partial(_itself, source))
    return _scan_in(tree, paths)


def _scan_in(tree: Tree, paths: Paths) -> RawScan:
    if paths == Paths() and helsinki.recognises(tree):
        return helsinki.read(tree.location)
    scan = find_scan(tree, paths, "MATLAB")
    if scan.angles is None:
        scan.angle_file = angle_file_of(tree.location)
    if scan.angles is None and scan.angle_file is None:  # whose number would tell
        scan.doubt_of_the_order = (
            f"The array, of {tuple(scan.frames.source.shape)}, is taken to have the views first. MATLAB's programs "
            "often put them last: then say --axes row,column,view, or --axes column,view for a sinogram."
        )
    return scan


def _itself(source: ArraySource) -> ArraySource:
    return source


def _variables(location: str, name: str | None = None) -> dict[str, np.ndarray]:
    """The arrays of numbers in a file of version 5 to 7, or in one of its variables, by paths such as /struct/field."""
    import scipy.io

    with open_binary(location) as file:
        return _arrays_among(scipy.io.loadmat(file, variable_names=name and [name]), "")


def _arrays_among(contents: dict[str, Any], parent: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for name, value in contents.items():
        if not isinstance(value, np.ndarray):  # such as the file's header
            continue
        if value.dtype.names and value.size == 1:
            struct = value.flat[0]
            arrays |= _arrays_among({field: struct[field] for field in value.dtype.names}, f"{parent}/{name}")
        elif value.dtype.kind in "biuf":
            arrays[f"{parent}/{name}"] = value
    return arrays


def _variable(location: str, path: str) -> np.ndarray:
    return _variables(location, path.split("/")[1])[path]


def _as_matlab_shapes_it(stored: Dataset) -> Dataset:
    """MATLAB writes an array's axes in reverse."""
    return Dataset(
        stored.shape[::-1],
        stored.dtype,
        {},
        stored.identity,
        lambda: stored.values().T,
        lambda: _Transposed(stored.open()),
    )


@dataclass(frozen=True)
class _Transposed:
    source: ArraySource

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def chunks(self) -> tuple[int, ...] | None:
        chunks = getattr(self.source, "chunks", None)
        return chunks and chunks[::-1]

    def __getitem__(self, region: Region) -> np.ndarray:
        return self.source[region[::-1]].T
