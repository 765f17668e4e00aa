"""Writing vectors to stores. Each file belongs to one task, which writes it where the block lives."""

from bisect import bisect_right

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in, reshape, reshaped_space
from dtomo.blocks.space import extent, pieces_of
from dtomo.store import files, volume
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Summary

VOXEL_BYTES = 4  # a stored volume is float32
LARGEST_FILE_BYTES = 1 << 29
LARGEST_PREVIEW_SIDE = 1024


def write_array(x: Vector, location: str, shape: tuple[int, ...], executor: Executor) -> StoredArray:
    """`x` as a plain Zarr array of `shape`, with its systems last."""
    if shape != x.space.shape:
        x = reshape(x, reshaped_space(x.space, shape))
    longest_block = int(max(np.diff(x.space.edges[0])))
    piece = (longest_block, *map(int, x.space.array_shape[1:]))
    target = StoredArray.create(location, x.space.array_shape, x.space.dtype, piece=piece)
    everything = tuple(slice(0, length) for length in shape)
    _fill(target, x, everything, executor)
    return target


def write_volume(x: Vector, kept: Region, image: str, executor: Executor) -> None:
    """The `kept` part of `x`, and its smaller levels, each made from the one before."""
    full_shape, *smaller_shapes = volume.level_shapes(extent(kept))
    _, ny, nx = full_shape
    slices_a_block = x.space.edges[0][1]
    slices_that_fit = LARGEST_FILE_BYTES // (VOXEL_BYTES * ny * nx)
    slices_a_file = max(1, min(slices_a_block, slices_that_fit))

    finer = volume.create_level(image, 0, full_shape, slices_a_file)
    _fill(finer, x, kept, executor)
    for level, shape in enumerate(smaller_shapes, 1):
        # A task reads twice the slices that it writes. Those of the full size must not outgrow a block.
        slices = max(1, slices_a_file // 2) if level == 1 else slices_a_file
        coarser = volume.create_level(image, level, shape, slices)
        executor.map(_shrink, pieces_of(shape, coarser.piece), finer, coarser, name="shrink")
        finer = coarser


def _fill(target: StoredArray, x: Vector, kept: Region, executor: Executor) -> None:
    slab_edges = x.space.edges[0]
    blocks_a_slab = len(x.blocks) // (len(slab_edges) - 1)
    writes = []
    for region in pieces_of(extent(kept), target.piece[: len(kept)]):
        source = _within(kept, region)
        slab = bisect_right(slab_edges, source[0].start) - 1
        home = slab * blocks_a_slab  # the first block of the slab in which the file begins
        values = array_in(x, source, home)
        writes.append(lazy(_write, values, target, region, home=home, name="write"))
    executor.fetch(writes)


def _within(outer: Region, inner: Region) -> Region:
    """Where `inner`, which counts from the corner of `outer`, lies in the whole array."""
    corner = [axis.start for axis in outer]
    return tuple(slice(start + axis.start, start + axis.stop) for start, axis in zip(corner, inner, strict=True))


def _write(values: np.ndarray, target: StoredArray, region: Region) -> None:
    target[region] = values


def _shrink(region: Region, finer: StoredArray, coarser: StoredArray) -> None:
    source = tuple(slice(2 * axis.start, 2 * axis.stop) for axis in region)
    coarser[region] = volume.halved(finer[source])


def preview_level(image: str) -> StoredArray:
    """The finest level that a picture can show."""
    shapes = volume.level_shapes(StoredArray(f"{image}/0").shape)
    level = next(level for level, shape in enumerate(shapes) if max(shape) <= LARGEST_PREVIEW_SIDE)
    return StoredArray(f"{image}/{level}")


def write_preview(location: str, image: str, name: str, summary: Summary) -> None:
    from dtomo.plot.reports import reconstruction_report
    from dtomo.plot.style import png_of

    figure = reconstruction_report(preview_level(image), name, summary)
    files.write_bytes(location, png_of(figure))
