"""HDF5, with its links, virtual datasets and compression filters."""

import os
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dtomo.array_types import Region
from dtomo.errors import DtomoError
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.dataset_tree import Dataset, Paths, Tree
from dtomo.scans.readers.tree_scan import find_scan
from dtomo.store import files

if TYPE_CHECKING:
    import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SIGNATURE_OFFSETS = (0, 512, 1024, 2048, 4096)  # a file may begin with a block of its writer's own

# Links and virtual datasets can go round in circles.
DEEPEST_GROUP = 12
DEEPEST_VIRTUAL_DATASET = 4
LONGEST_CHAIN_OF_LINKS = 8


def recognises(head: bytes) -> bool:
    return any(head.startswith(SIGNATURE, offset) for offset in SIGNATURE_OFFSETS)


@contextmanager
def opened(location: str) -> Iterator["h5py.File"]:
    import h5py
    import hdf5plugin  # noqa: F401  (registers Bitshuffle, LZ4 and the rest, in whichever process reads)

    with ExitStack() as stack:
        source = location
        if files.is_url(location):
            source = stack.enter_context(files.filesystem(location).open(location))
        try:
            file = h5py.File(source, "r")
        except OSError:  # shared file systems often refuse HDF5's lock
            file = h5py.File(source, "r", locking=False)
        yield stack.enter_context(file)


@dataclass(frozen=True)
class Stack:
    """A dataset by name. Unlike an open file, it can travel to a worker."""

    location: str
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None

    def __getitem__(self, region: Region) -> np.ndarray:
        try:
            with opened(self.location) as file:
                return file[self.path][region]
        except (OSError, KeyError) as error:
            raise DtomoError(f"Cannot read {self.path} in {self.location}: {error}") from error


def read(location: str, paths: Paths) -> RawScan:
    tree = Tree(location)
    used_files = [location]  # grows with each dataset that is opened
    with opened(location) as file:
        _walk(file, "", tree, ancestors=(), used_files=used_files)
        scan = find_scan(tree, paths, "HDF5")
    scan.files = list(dict.fromkeys(used_files))
    return scan


def _walk(group: "h5py.Group", path: str, tree: Tree, ancestors: tuple[Hashable, ...], used_files: list[str]) -> None:
    """Add all that is in `group` to the tree. Unlike h5py's own visit, this follows links."""
    import h5py

    tree.groups[path or "/"] = group.attrs
    for name in group:
        item_path = f"{path}/{name}"
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            tree.dangling[item_path] = _target(group, name)
            continue
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            tree.datasets[item_path] = Dataset(
                shape=item.shape,
                dtype=item.dtype,
                attributes=item.attrs,
                identity=item.id,
                values=partial(item.__getitem__, ()),
                open=partial(_stack, tree.location, item_path, item, used_files),
            )
        elif isinstance(item, h5py.Group) and item.id not in ancestors and len(ancestors) < DEEPEST_GROUP:
            _walk(item, item_path, tree, (*ancestors, group.id), used_files)


def _target(group: "h5py.Group", name: str, hops_left: int = LONGEST_CHAIN_OF_LINKS) -> str:
    """The file, or failing that the path, at the end of a chain of links."""
    link = group.get(name, getlink=True)
    if hasattr(link, "filename"):
        return str(link.filename)
    parent, _, last = str(getattr(link, "path", name)).rpartition("/")
    onward = group.get(parent or "/")
    if hops_left and onward is not None and last in list(onward):
        return _target(onward, last, hops_left - 1)
    return f"{parent}/{last}"


def _stack(location: str, path: str, dataset: "h5py.Dataset", used_files: list[str]) -> Stack:
    if not files.is_url(location):
        used_files += _files_behind(dataset, f"{path} in {location}")
    chunks = dataset.chunks
    if dataset.is_virtual:  # its sources' chunks are unknown, and whole frames are the usual ones
        chunks = (1, *dataset.shape[1:])
    return Stack(location, path, dataset.shape, dataset.dtype, chunks)


def _files_behind(dataset: "h5py.Dataset", name: str, depth: int = 0) -> list[str]:
    """HDF5 fills in for a virtual dataset's missing source without a word, so each is looked for."""
    own_file = os.path.abspath(dataset.file.filename)
    found = [own_file]
    if not dataset.is_virtual or depth >= DEEPEST_VIRTUAL_DATASET:
        return found
    sources = [(source.file_name, source.dset_name) for source in dataset.virtual_sources()]
    for file_name, path in dict.fromkeys(sources):
        if "%b" in file_name + path:  # a pattern, whose extent is what exists
            continue
        location = _source_file(file_name, own_file)
        if location is None:
            raise DtomoError(f"{name} takes frames from {file_name}, which is missing. Put it in place.")
        try:
            with opened(location) as file:
                found += _files_behind(file[path], name, depth + 1)
        except (KeyError, OSError) as error:
            raise DtomoError(f"{name} takes frames from {path} in {location}, which cannot be read: {error}") from error
    return found


def _source_file(file_name: str, own_file: str) -> str | None:
    """Where a virtual dataset in `own_file` finds the source that it calls `file_name`."""
    if file_name == ".":
        return own_file
    folder = os.path.dirname(own_file)
    for location in (os.path.join(folder, file_name), os.path.join(folder, os.path.basename(file_name)), file_name):
        if os.path.exists(location):
            return location
    return None
