"""Virtual datasets, which are put together from datasets in other files.

HDF5 reads zeros for a source that it cannot find, without a word, and at a URL it finds none. So each source is looked
for here, and where each fills a plain box, as it nearly always does, it is also read from here.
"""

import os
import posixpath
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtomo.array_types import ArraySource, Region
from dtomo.errors import DtomoError
from dtomo.scans.frames import least_read_of
from dtomo.scans.readers.trees.hdf5_stacks import Stack, opened, overlap, within
from dtomo.store import files

if TYPE_CHECKING:
    import h5py

FEW_PARTS = 32  # whose files can be opened again for each band of rows
DEEPEST = 8  # virtual datasets can go round in circles


class _Part(NamedTuple):
    box: list[range]  # in the virtual dataset
    source: ArraySource
    source_box: list[range]


@dataclass(frozen=True)
class _Assembly:
    parts: tuple[_Part, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    fill: float

    @property
    def chunks(self) -> tuple[int, ...]:
        """Whole frames are the usual ones."""
        return (1, *self.shape[1:])

    @property
    def least_read(self) -> tuple[int, ...]:
        """That of the parts, if each has many images. See `Frames.least_rows`."""
        if len(self.parts) > FEW_PARTS or any(len(part.source.shape) != len(self.shape) for part in self.parts):
            return self.shape
        return tuple(map(max, zip(*(least_read_of(part.source) for part in self.parts), strict=True)))

    def __getitem__(self, region: Region) -> np.ndarray:
        wanted = [range(length)[part] for length, part in zip(self.shape, region, strict=True)]
        values = np.full([len(span) for span in wanted], self.fill, self.dtype)
        for box, source, source_box in self.parts:
            common = overlap(box, wanted)
            if all(common):
                own = within(common, box)[-len(source_box) :]  # a source may be a single image
                spans = [span[part] for span, part in zip(source_box, own, strict=True)]
                values[within(common, wanted)] = source[tuple(slice(span.start, span.stop) for span in spans)]
        return values


@dataclass
class Resolver:
    """Gives datasets in a form that can travel, and gathers the `files` behind them and the `notices` on them."""

    files: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def stack(self, location: str, path: str, dataset: "h5py.Dataset", depth: int = 0) -> ArraySource:
        own_file = location if files.is_url(location) else files.absolute(dataset.file.filename)  # after any links
        self.files.append(own_file)
        if not dataset.is_virtual:
            is_compressed = dataset.id.get_create_plist().get_nfilters() > 0
            return Stack(location, path, dataset.shape, dataset.dtype, dataset.chunks, is_compressed)
        name = f"{path} in {location}"
        if depth >= DEEPEST:
            raise DtomoError(f"{name} is a virtual dataset whose sources go round in a circle.")

        mappings = dataset.virtual_sources()
        is_pattern = any("%b" in mapping.file_name + mapping.dset_name for mapping in mappings)  # as far as files exist
        sources: dict[tuple[str, str], ArraySource] = {}
        moved: dict[str, str] = {}
        for mapping in [] if is_pattern else mappings:
            if (mapping.file_name, mapping.dset_name) not in sources:
                found = _source_file(mapping.file_name.replace("%%", "%"), own_file, name, moved)
                sources[mapping.file_name, mapping.dset_name] = self._source(found, mapping.dset_name, name, depth)
        parts = [_part(mapping, sources[mapping.file_name, mapping.dset_name], name) for mapping in mappings if sources]

        if is_pattern or None in parts:
            if files.is_url(location) or moved:
                raise DtomoError(
                    f"{name} is a virtual dataset that only HDF5 can put together, and HDF5 cannot find its sources "
                    "here. Put them on a file system, at the paths that it names."
                )
            return Stack(location, path, dataset.shape, dataset.dtype, (1, *dataset.shape[1:]))
        for found, stated in moved.items():
            self.notices.append(f"Warning: {name} takes frames from {stated}, which is missing. {found} stands in.")
        assembly = _Assembly(tuple(filter(None, parts)), dataset.shape, dataset.dtype, dataset.fillvalue)
        self._require_frames(assembly, name)
        return assembly

    def _source(self, location: str, path: str, name: str, depth: int) -> ArraySource:
        path = path.replace("%%", "%")
        try:
            with opened(location) as file:
                return self.stack(location, path, file[path], depth + 1)
        except (KeyError, OSError) as error:
            raise DtomoError(f"{name} takes frames from {path} in {location}, which cannot be read: {error}") from error

    def _require_frames(self, assembly: _Assembly, name: str) -> None:
        boxes = sorted((part.box[0].start, part.box[0].stop) for part in assembly.parts)
        covered = 0
        reached = 0
        for start, stop in boxes:
            covered += max(0, stop - max(start, reached))
            reached = max(reached, stop)
        if not covered:
            raise DtomoError(f"{name} is a virtual dataset without any source.")
        if len(assembly.shape) == 3 and covered < assembly.shape[0]:
            self.notices.append(f"Warning: {name} has no source for {assembly.shape[0] - covered} of its frames.")


def _source_file(stated: str, own_file: str, name: str, moved: dict[str, str]) -> str:
    """A source's file, sought as HDF5 does and last by its bare name beside `own_file`, which adds to `moved`."""
    if stated == ".":
        return own_file
    folder = posixpath.dirname(own_file)
    bare_name = posixpath.basename(stated.replace("\\", "/"))
    is_absolute = posixpath.isabs(stated) or stated[1:2] == ":"
    relative = bare_name if is_absolute else stated
    if files.is_url(own_file):
        places = [sibling(own_file, relative)]
    else:
        prefixes = filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))
        folders = [prefix.replace("${ORIGIN}", folder) for prefix in prefixes]
        folders += [folder, ".", os.path.dirname(os.path.realpath(own_file))]
        places = [stated] * is_absolute + [f"{place}/{relative}" for place in folders]
    for place in places:
        if files.exists(place):
            return files.absolute(place)

    beside = f"{folder}/{bare_name}"
    # Sources from several folders may share a name, and one file cannot stand in for them all.
    if beside != own_file and files.exists(beside) and moved.setdefault(beside, stated) == stated:
        return beside
    raise DtomoError(f"{name} takes frames from {stated}, which is missing. Put it in place.")


def sibling(url: str, relative: str) -> str:
    protocol, _, path = url.partition("://")
    return f"{protocol}://{posixpath.normpath(posixpath.join(posixpath.dirname(path), relative))}"


def _part(mapping: "h5py.VDSmap", source: ArraySource, name: str) -> _Part | None:
    """None unless a box is filled from a box of the same shape."""
    box = _box(mapping.vspace, mapping.vspace.shape)
    source_box = _box(mapping.src_space, source.shape)
    if box is None or source_box is None or len(source_box) != len(source.shape):
        return None
    sides = [len(span) for span in box]
    source_sides = [len(span) for span in source_box]
    is_short = any(span.stop > length for span, length in zip(source_box, source.shape, strict=True))
    if is_short or np.prod(source_sides, dtype=float) < np.prod(sides, dtype=float):
        raise DtomoError(f"{name} takes more from {mapping.file_name} than its {source.shape}. Was that cut short?")
    if [1] * (len(sides) - len(source_sides)) + source_sides != sides:
        return None
    return _Part(box, source, source_box)


def _box(space: "h5py.h5s.SpaceID", shape: tuple[int, ...]) -> list[range] | None:
    """What is selected, if that is a box."""
    from h5py import h5s

    if space.get_select_type() == h5s.SEL_ALL:
        return [range(length) for length in shape]
    if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return None
    box = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True):
        if h5s.UNLIMITED in (count, block) or (count > 1 and stride != block):
            return None
        box.append(range(start, start + count * block))
    return box
