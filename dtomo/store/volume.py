"""A volume as OME-Zarr 0.5: float32 at path 0, and smaller levels after it."""

from math import ceil

import numpy as np

from dtomo.legibility import encodable
from dtomo.store.arrays import StoredArray
from dtomo.store.records import Json

SMALLEST_SIDE = 128  # levels are added until one fits this
DEEPEST_CHUNK = 16  # slices
WIDEST_CHUNK = 256  # voxels along y and along x


def level_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The shapes of all levels, from the volume's own down. All but a single voxel have a smaller level."""
    shapes = [shape]
    if max(shape) > 1:
        shapes.append(_halved_shape(shape))
    while max(shapes[-1]) > SMALLEST_SIDE:
        shapes.append(_halved_shape(shapes[-1]))
    return shapes


def _halved_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(ceil(length / 2) for length in shape)


def create_level(image: str, level: int, shape: tuple[int, ...], slices: int, *, keep: bool = False) -> StoredArray:
    """One file for every `slices` slices, with chunks inside it that a viewer can fetch alone."""
    nz, ny, nx = shape
    slices = min(slices, nz)
    # Along every axis, a file must hold a whole number of chunks.
    chunk_z = max(depth for depth in range(1, DEEPEST_CHUNK + 1) if slices % depth == 0)
    chunk_y, piece_y = _even_chunks(ny)
    chunk_x, piece_x = _even_chunks(nx)
    return StoredArray.create(
        f"{image}/{level}",
        shape,
        "float32",
        piece=(slices, piece_y, piece_x),
        chunks=(chunk_z, chunk_y, chunk_x),
        axes=("z", "y", "x"),
        keep=keep,
    )


def _even_chunks(length: int) -> tuple[int, int]:
    """The side of the fewest equal chunks that cover `length`, and how much they cover together."""
    count = ceil(length / WIDEST_CHUNK)
    side = ceil(length / count)
    return side, side * count


def halved(values: np.ndarray) -> np.ndarray:
    """The mean of each 2×2×2. An odd last plane stands for itself."""
    for axis in range(values.ndim):
        planes = np.moveaxis(values, axis, 0)
        pairs = len(planes) // 2
        means = planes[::2].copy(order="K")
        means[:pairs] += planes[1::2]
        means[:pairs] *= 0.5
        values = np.moveaxis(means, 0, axis)
    return values


def ome_metadata(
    name: str, shape: tuple[int, ...], voxel: tuple[float, ...], unit: str | None, levels: int | None = None
) -> dict[str, Json]:
    """The group's `ome` attribute, which tells a viewer the levels and the size of their voxels.

    `levels` is how many were written, if not all.
    """
    datasets: list[Json] = []
    scale = np.array(voxel, float)
    for level, level_shape in enumerate(level_shapes(shape)[:levels]):
        # A coarse voxel lies at the middle of the fine ones that it joins.
        translation = (scale - voxel) / 2
        transformations: list[Json] = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": translation.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
        scale = scale * np.where(np.array(level_shape) > 1, 2, 1)  # an axis of one voxel is not halved

    axes = [{"name": axis, "type": "space"} for axis in "zyx"]
    if unit:
        axes = [axis | {"unit": unit} for axis in axes]
    multiscale: dict[str, Json] = {
        "name": encodable(name),
        "axes": axes,
        "datasets": datasets,
        "type": "mean",
        "metadata": {"description": "Each level holds the means of 2×2×2 voxels of the one before."},
    }
    return {"version": "0.5", "multiscales": [multiscale]}
