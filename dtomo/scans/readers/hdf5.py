"""HDF5, with its links, virtual datasets and compression filters."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtomo.errors import DtomoError
from dtomo.scans.raw import RawScan
from dtomo.scans.readers.dataset_tree import Dataset, Paths, Tree, find_scan
from dtomo.store import files

DEEPEST = 12


def recognises(head: bytes) -> bool:
    return any(head[start : start + 8] == b"\x89HDF\r\n\x1a\n" for start in (0, 512, 1024, 2048, 4096))


@contextmanager
def opened(location: str) -> Iterator[Any]:
    import h5py
    import hdf5plugin  # noqa: F401  (registers Bitshuffle, LZ4 and the rest, in whichever process reads)

    with ExitStack() as stack:
        source = stack.enter_context(files.filesystem(location).open(location)) if files.is_url(location) else location
        try:
            file = h5py.File(source, "r")
        except OSError:  # shared file systems often refuse HDF5's lock
            file = h5py.File(source, "r", locking=False)
        yield stack.enter_context(file)


@dataclass(frozen=True)
class Stack:
    location: str
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None

    def __getitem__(self, region: Any) -> np.ndarray:
        try:
            with opened(self.location) as file:
                return file[self.path][region]
        except (OSError, KeyError) as error:
            raise DtomoError(f"Cannot read {self.path} in {self.location}: {error}") from error


def read(location: str, paths: Paths) -> RawScan:
    tree, used = Tree(location), [location]
    with opened(location) as file:
        _walk(file, "", tree, (), used)
        scan = find_scan(tree, paths, "HDF5")
    scan.files = list(dict.fromkeys(used))
    return scan


def _walk(group: Any, path: str, tree: Tree, above: tuple[Any, ...], used: list[str]) -> None:
    """Unlike h5py's own visit, this follows links."""
    import h5py

    tree.groups[path or "/"] = group.attrs
    for name in group:
        own = f"{path}/{name}"
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            tree.dangling[own] = _target(group, name)
            continue
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            stack = partial(_stack, tree.location, own, item, used)
            tree.datasets[own] = Dataset(
                item.shape, item.dtype, item.attrs, item.id, partial(item.__getitem__, ()), stack
            )
        elif isinstance(item, h5py.Group) and item.id not in above and len(above) < DEEPEST:
            _walk(item, own, tree, (*above, group.id), used)


def _target(group: Any, name: str, hops: int = 8) -> str:
    """The file, or failing that the path, at the end of a chain of links."""
    link = group.get(name, getlink=True)
    if hasattr(link, "filename"):
        return str(link.filename)
    parent, _, last = str(getattr(link, "path", name)).rpartition("/")
    onward = group.get(parent or "/")
    return (
        _target(onward, last, hops - 1) if hops and onward is not None and last in list(onward) else f"{parent}/{last}"
    )


def _stack(location: str, path: str, dataset: Any, used: list[str]) -> Stack:
    chunks = dataset.chunks
    if not files.is_url(location):
        used += _files_behind(dataset, f"{path} in {location}")
    if dataset.is_virtual:  # its sources' chunks are unknown, and whole frames are the usual ones
        chunks = (1, *dataset.shape[1:])
    return Stack(location, path, dataset.shape, dataset.dtype, chunks)


def _files_behind(dataset: Any, name: str, depth: int = 0) -> list[str]:
    """HDF5 fills in for a virtual dataset's missing source without a word, so each is looked for."""
    own = os.path.abspath(dataset.file.filename)
    found = [own]
    sources = dataset.virtual_sources() if dataset.is_virtual and depth < 4 else ()
    for file_name, path in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        if "%b" in file_name + path:  # a pattern, whose extent is what exists
            continue
        beside = (os.path.join(os.path.dirname(own), n) for n in (file_name, os.path.basename(file_name)))
        location = own if file_name == "." else next(filter(os.path.exists, (*beside, file_name)), None)
        if location is None:
            raise DtomoError(f"{name} takes frames from {file_name}, which is missing. Put it in place.")
        try:
            with opened(location) as file:
                found += _files_behind(file[path], name, depth + 1)
        except (KeyError, OSError) as error:
            raise DtomoError(f"{name} takes frames from {path} in {location}, which cannot be read: {error}") from error
    return found
