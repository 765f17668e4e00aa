"""Writing vectors to stores. Each file belongs to one task, which writes it where the block lives."""

from bisect import bisect_right
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Executor
from dtomo.blocks.nodes import lazy
from dtomo.blocks.regions import array_in, reshape, reshaped_space
from dtomo.blocks.space import Region, extent, pieces_of
from dtomo.store import files, volume
from dtomo.store.arrays import StoredArray

LARGEST_FILE_BYTES = 1 << 29
LARGEST_PREVIEW_SIDE = 1024


def write_array(x: Vector, location: str, shape: tuple[int, ...], executor: Executor) -> StoredArray:
    """`x` as a plain Zarr array of `shape`, with its systems last."""
    x = x if shape == x.space.shape else reshape(x, reshaped_space(x.space, shape))
    piece = (max(np.diff(x.space.edges[0])), *x.space.array_shape[1:])
    target = StoredArray.create(location, x.space.array_shape, x.space.dtype, piece=tuple(map(int, piece)))
    _fill(target, x, tuple(slice(0, length) for length in shape), executor)
    return target


def write_volume(x: Vector, kept: Region, image: str, executor: Executor) -> None:
    """The `kept` part of `x`, and its smaller levels."""
    shapes = volume.level_shapes(extent(kept))
    slices = max(1, min(x.space.edges[0][1], LARGEST_FILE_BYTES // (4 * shapes[0][1] * shapes[0][2])))
    finer = volume.create_level(image, 0, shapes[0], slices)
    _fill(finer, x, kept, executor)
    for level, shape in enumerate(shapes[1:], 1):
        coarser = volume.create_level(image, level, shape, max(1, slices // 2) if level == 1 else slices)
        executor.map(_shrink, pieces_of(shape, coarser.piece), finer, coarser, name="shrink")
        finer = coarser


def _fill(target: StoredArray, x: Vector, kept: Region, executor: Executor) -> None:
    edges, writes = x.space.edges[0], []
    parts = len(x.blocks) // (len(edges) - 1)
    for region in pieces_of(extent(kept), target.piece[: len(kept)]):
        source = tuple(
            slice(whole.start + own.start, whole.start + own.stop) for whole, own in zip(kept, region, strict=True)
        )
        home = (bisect_right(edges, source[0].start) - 1) * parts
        writes.append(lazy(_write, array_in(x, source, home), target, region, home=home, name="write"))
    executor.fetch(writes)


def _write(values: np.ndarray, target: StoredArray, region: Region) -> None:
    target[region] = values


def _shrink(region: Region, finer: StoredArray, coarser: StoredArray) -> None:
    coarser[region] = volume.halved(finer[tuple(slice(2 * axis.start, 2 * axis.stop) for axis in region)])


def preview_level(image: str) -> StoredArray:
    """The finest level that a picture can show."""
    shapes = volume.level_shapes(StoredArray(f"{image}/0").shape)
    return StoredArray(f"{image}/{next(k for k, shape in enumerate(shapes) if max(shape) <= LARGEST_PREVIEW_SIDE)}")


def write_preview(location: str, image: str, name: str, summary: dict[str, Any]) -> None:
    from dtomo.plot.reports import reconstruction_report
    from dtomo.plot.style import png_of

    files.write_bytes(location, png_of(reconstruction_report(preview_level(image), name, summary)))
