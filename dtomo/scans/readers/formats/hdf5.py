"""HDF5, with its links, virtual datasets and compression filters."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from posixpath import basename, isabs
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtomo.scans.raw import RawScan
from dtomo.scans.readers.trees.dataset_tree import Dataset, Paths, Tree
from dtomo.scans.readers.trees.hdf5_stacks import opened
from dtomo.scans.readers.trees.hdf5_virtual import Resolver, sibling
from dtomo.scans.readers.trees.tree_scan import find_scan
from dtomo.store import files
from dtomo.store.units import text_of

if TYPE_CHECKING:
    import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"
SIGNATURE_OFFSETS = (0, 512, 1024, 2048, 4096)  # a file may begin with a block of its writer's own

# Links can go round in circles.
DEEPEST_GROUP = 12
LONGEST_CHAIN_OF_LINKS = 8


def recognises(head: bytes) -> bool:
    return any(head.startswith(SIGNATURE, offset) for offset in SIGNATURE_OFFSETS)


def read(location: str, paths: Paths) -> RawScan:
    with tree_of(location) as tree:
        scan = find_scan(tree, paths, "HDF5")
    scan.files = list(dict.fromkeys([location, *tree.files]))
    return scan


@contextmanager
def tree_of(location: str) -> Iterator[Tree]:
    """The file's tree, whose datasets can be read and opened until the block ends."""
    with ExitStack() as open_files:
        walk = _Walk(Tree(location), open_files)
        walk.add_group(walk.item_at(_Place(location, "/")), "", ancestors=())
        yield walk.tree


class _Place(NamedTuple):
    """The address by which a worker finds an item again."""

    location: str
    path: str


class _Item(NamedTuple):
    content: "h5py.Group | h5py.Dataset"
    place: _Place


class _Walk:
    """Unlike h5py's own visit, this follows links."""

    def __init__(self, tree: Tree, open_files: ExitStack) -> None:
        self.tree = tree
        self._resolver = Resolver(tree.files, tree.notices)
        self._open_files = open_files
        self._roots: dict[str, h5py.File] = {}

    def item_at(self, place: _Place, hops_left: int = LONGEST_CHAIN_OF_LINKS) -> _Item:
        if place.location not in self._roots:
            self._roots[place.location] = self._open_files.enter_context(opened(place.location))
        item = _Item(self._roots[place.location], _Place(place.location, ""))
        for name in filter(None, place.path.split("/")):
            item = self._member(item, name, hops_left)
        return item

    def _member(self, parent: _Item, name: str, hops_left: int = LONGEST_CHAIN_OF_LINKS) -> _Item:
        """A group's member. At a URL, HDF5 cannot follow a link to another file, so links are followed here."""
        group, (location, path) = parent
        link = group.get(name, getlink=True) if files.is_url(location) else None
        if link is None or not hasattr(link, "path"):
            return _Item(group[name], _Place(location, f"{path}/{name}"))
        if not hops_left:
            raise KeyError(name)
        if hasattr(link, "filename"):
            other = sibling(location, basename(link.filename) if isabs(link.filename) else link.filename)
            return self.item_at(_Place(other, link.path), hops_left - 1)
        return self.item_at(_Place(location, link.path if isabs(link.path) else f"{path}/{link.path}"), hops_left - 1)

    def add_group(self, parent: _Item, path: str, ancestors: tuple[Hashable, ...]) -> None:
        import h5py

        group = parent.content
        self.tree.groups[path or "/"] = group.attrs
        for name in group:
            item_path = f"{path}/{name}"
            try:
                item = self._member(parent, name)
            except (KeyError, OSError, RuntimeError):
                self.tree.dangling[item_path] = _target(group, name)
                continue
            content = item.content
            if isinstance(content, h5py.Dataset) and content.shape is not None:
                self.tree.datasets[item_path] = Dataset(
                    shape=content.shape,
                    dtype=content.dtype,
                    attributes=content.attrs,
                    identity=content.id,
                    read=partial(self._whole, item),
                    open=partial(self._resolver.stack, *item.place, content),
                    labels=partial(_labels, content),
                )
            elif isinstance(content, h5py.Group) and content.id not in ancestors and len(ancestors) < DEEPEST_GROUP:
                self.add_group(item, item_path, (*ancestors, group.id))

    @staticmethod
    def _whole(item: _Item) -> np.ndarray:
        dataset = item.content
        if dataset.is_virtual and dataset.ndim:  # whose sources may be lost, as the frames' may
            return Resolver().stack(*item.place, dataset)[(slice(None),) * dataset.ndim]
        return dataset[()]


def _labels(dataset: "h5py.Dataset") -> list[str]:
    """The labels of a dataset's dimensions, or the names of their scales."""
    labels = []
    for dimension in dataset.dims:
        try:
            scales = [basename(scale.name or "") for scale in dimension.values()]
        except (RuntimeError, ValueError, OSError):  # copies of a dataset often keep references that lead nowhere
            scales = []
        labels.append(text_of(dimension.label) or text_of(scales or None))
    return labels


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
