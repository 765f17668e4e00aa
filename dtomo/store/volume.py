"""A volume as OME-Zarr 0.5: float32 at path 0, and smaller levels after it."""

from math import ceil
from typing import Any

import numpy as np

from dtomo.store.arrays import StoredArray

SMALLEST_SIDE = 128  # levels are added until one fits this
CHUNK = 16, 256, 256


def level_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    shapes = [shape]
    while max(shapes[-1]) > (SMALLEST_SIDE if len(shapes) > 1 else 1):
        shapes.append(tuple(ceil(length / 2) for length in shapes[-1]))
    return shapes


def create_level(image: str, level: int, shape: tuple[int, ...], slices: int) -> StoredArray:
    """One file for every `slices` slices, with chunks inside it that a viewer can fetch alone."""
    slices = min(slices, shape[0])
    depth = max(d for d in range(1, CHUNK[0] + 1) if slices % d == 0)
    counts = [ceil(length / side) for length, side in zip(shape[1:], CHUNK[1:], strict=True)]
    sides = [ceil(length / count) for length, count in zip(shape[1:], counts, strict=True)]
    piece = (slices, *(side * count for side, count in zip(sides, counts, strict=True)))
    return StoredArray.create(
        f"{image}/{level}", shape, "float32", piece=piece, chunks=(depth, *sides), axes=("z", "y", "x")
    )


def halved(values: np.ndarray) -> np.ndarray:
    """The mean of each 2×2×2. An odd last plane stands for itself."""
    for axis in range(values.ndim):
        planes = np.moveaxis(values, axis, 0)
        means = planes[::2].copy(order="K")
        means[: len(planes) // 2] += planes[1::2]
        means[: len(planes) // 2] *= 0.5
        values = np.moveaxis(means, 0, axis)
    return values


def ome_metadata(name: str, shape: tuple[int, ...], voxel: tuple[float, ...], unit: str | None) -> dict[str, Any]:
    datasets, scale, shapes = [], np.array(voxel, float), level_shapes(shape)
    for level in range(len(shapes)):
        if level:
            scale = scale * np.where(np.array(shapes[level - 1]) > 1, 2, 1)
        moves = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": ((scale - voxel) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    axes = [{"name": axis, "type": "space"} | ({"unit": unit} if unit else {}) for axis in "zyx"]
    about = {"description": "Each level holds the means of 2×2×2 voxels of the one before."}
    return {
        "version": "0.5",
        "multiscales": [{"name": name, "axes": axes, "datasets": datasets, "type": "mean", "metadata": about}],
    }
