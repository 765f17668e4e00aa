"""Writing vectors to stores. Each file belongs to one task, which writes it where the block lives."""

from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from math import ceil, gcd
from typing import Protocol

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in, reshape, reshaped_space
from dtomo.blocks.space import extent, pieces_of
from dtomo.blocks.workers import Resources
from dtomo.pipeline.planning.plan import memory_per_task
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Workspace
from dtomo.store import files, outputs, volume
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Summary

VOXEL_BYTES = 4  # a stored volume is float32
LARGEST_FILE_BYTES = 1 << 28
COPIES_OF_A_FILE = 4  # while it is written: cut out, laid out, in chunks, and halved
OFTEN_HALVED = 4  # slices
LARGEST_PREVIEW_SIDE = 1024
WHITE = 255


class Writable(Protocol):
    """What `fill` writes into: whole files of the shape `piece`."""

    @property
    def piece(self) -> tuple[int, ...]: ...

    def __setitem__(self, region: Region, values: np.ndarray) -> None: ...


def write_array(x: Vector, location: str, store: str, shape: tuple[int, ...], executor: Executor) -> StoredArray:
    """`x` as a plain Zarr array of `shape`, with its systems last. `location` lies in `store`."""
    if shape != x.space.shape:
        x = reshape(x, reshaped_space(x.space, shape))
    longest_block = int(max(np.diff(x.space.edges[0])))
    piece = (longest_block, *map(int, x.space.array_shape[1:]))
    array = StoredArray.create(location, x.space.array_shape, x.space.dtype, piece=piece)
    everything = tuple(slice(0, length) for length in shape)
    with array.for_tasks(store) as target:
        fill(target, x, everything, executor)
    return array


def slices_a_file(slab: int, shape: tuple[int, ...], resources: Resources) -> int:
    """The slices in a file: as many as every thread can hold at once. A slab fills a whole number of files."""
    _, ny, nx = shape
    largest_bytes = min(LARGEST_FILE_BYTES, memory_per_task(resources) // COPIES_OF_A_FILE)
    most = max(1, largest_bytes // (VOXEL_BYTES * ny * nx))
    fitting = [count for count in range(1, min(slab, most) + 1) if slab % count == 0]
    # The more often a file can be halved, the more of the smaller levels are made while it is in memory.
    return max(fitting, key=lambda count: (count >= shape[0], gcd(count, OFTEN_HALVED), count))


def complete_the_levels(image: str, written: volume.Pyramid, workspace: Workspace, executor: Executor) -> None:
    """Each that was not `written` is made from the one before. If one fails, the volume ends with that before it."""
    finer, *smaller = written.whole_levels()
    _, *shapes = volume.level_shapes(finer.shape)
    slices_a_full_file = finer.piece[0]
    finished = 0
    with workspace.optional("A smaller level of the volume"):
        for level, shape in enumerate(shapes, 1):
            if level <= len(smaller):
                coarser = smaller[level - 1]
            else:
                # A task reads twice the slices that it writes. Those of the full size must not outgrow a file.
                slices = max(1, slices_a_full_file // 2) if level == 1 else slices_a_full_file
                coarser = volume.create_level(image, level, shape, slices)
                with coarser.for_tasks(workspace.output) as target:
                    executor.map(_shrink, pieces_of(shape, coarser.piece), finer, target, name="shrink")
            finer = coarser
            finished = level
    for level in range(finished + 1, len(shapes) + 1):
        with suppress(OSError):
            files.remove(f"{image}/{level}")


def levels_in(image: str) -> list[StoredArray]:
    """The levels that have been written, from the full size down."""
    count = len(volume.level_shapes(StoredArray(f"{image}/0").shape[-3:]))
    locations = (f"{image}/{level}" for level in range(count))
    return [StoredArray(location) for location in takewhile(lambda at: files.exists(f"{at}/zarr.json"), locations)]


def fill(target: Writable, x: Vector, kept: Region, executor: Executor, first: int = 0) -> None:
    """The `kept` part of `x`, from the position `first` along the target's first axis, at which a file must begin."""
    slab_edges = x.space.edges[0]
    blocks_a_slab = len(x.blocks) // (len(slab_edges) - 1)
    writes = []
    for region in pieces_of(extent(kept), target.piece[: len(kept)]):
        source = _within(kept, region)
        slab = bisect_right(slab_edges, source[0].start) - 1
        home = slab * blocks_a_slab  # the first block of the slab in which the file begins
        values = array_in(x, source, home)
        place = (slice(first + region[0].start, first + region[0].stop), *region[1:])
        writes.append(lazy(_write, values, target, place, home=home, name="write"))
    executor.fetch(writes)


def _within(outer: Region, inner: Region) -> Region:
    """Where `inner`, which counts from the corner of `outer`, lies in the whole array."""
    corner = [axis.start for axis in outer]
    return tuple(slice(start + axis.start, start + axis.stop) for start, axis in zip(corner, inner, strict=True))


def _write(values: np.ndarray, target: Writable, region: Region) -> None:
    target[region] = values


def _shrink(region: Region, finer: StoredArray, coarser: StoredArray) -> None:
    source = tuple(slice(2 * axis.start, 2 * axis.stop) for axis in region)
    coarser[region] = volume.halved(finer[source])


def preview_level(image: str, largest_side: int = LARGEST_PREVIEW_SIDE) -> StoredArray:
    """The finest level that a picture can show."""
    levels = levels_in(image)
    return next((level for level in levels if max(level.shape[-3:]) <= largest_side), levels[-1])


def slice_picture(values: np.ndarray) -> bytes:
    """A PNG of one slice as it is, between the greys of its darkest and its brightest hundredth."""
    from imagecodecs import png_encode

    step = ceil(max(values.shape) / LARGEST_PREVIEW_SIDE)
    values = values[::step, ::step]
    low, high = np.percentile(values, (1, 99))
    greys = np.interp(values, (low, high), (0, WHITE)).round().astype(np.uint8)
    return bytes(png_encode(greys, level=1))


def read_slice_picture(location: str) -> np.ndarray:
    """The picture's greys from 0 to 1."""
    from imagecodecs import png_decode

    return np.asarray(png_decode(files.filesystem(location).cat_file(location)) / np.float32(WHITE))


def preview(image: str, name: str, summary: Summary) -> bytes:
    from dtomo.plot.reports import reconstruction_report
    from dtomo.plot.style import png_of

    return png_of(reconstruction_report(preview_level(image), name, summary))


def write_picture(draw: Callable[[str], bytes], workspace: Workspace, session: Session) -> Summary:
    """A task draws a PNG of the arrays, and it is put beside the output. Returns what the summary says of it."""
    with workspace.optional("The picture"):
        location = outputs.picture_beside(workspace.output)
        files.write_bytes(location, session.drawn(draw, workspace.arrays))
        return {"picture": location}
    return {}
