"""Feldkamp, Davis and Kress's back-projection: each voxel takes the value where it falls, over its depth squared."""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import kernel
from dtomo.kernels.walks import X, Y, Z

TILE = 16


def backproject(projections: np.ndarray, corner: Any, frames: np.ndarray, beam: Any, row: int, shape: Any) -> Any:
    """The arguments are those of `rays.backproject`, with the distance from source to axis at the end of `beam`."""
    slabs = np.zeros((projections.shape[3], *shape), np.float32)
    for system, slab in enumerate(slabs):
        # Repeating the outer rows keeps the end slices from fading.
        _backproject(
            slab, np.pad(projections[..., system], ((0, 0), (0, 0), (0, 1)), "edge"), corner, frames, beam, row
        )
    return np.ascontiguousarray(np.moveaxis(slabs, 0, -1))


@kernel
def _backproject(slab: Any, projections: Any, corner: Any, frames: Any, beam: Any, top: int) -> None:
    (ny, nx, nz), (views, columns, rows) = slab.shape, projections.shape
    line, last = np.empty(rows, np.float32), np.float32(rows - 2)
    for y0 in range(0, ny, TILE):
        for x0 in range(0, nx, TILE):
            for view in range(views):
                source, step_y, step_x = frames[view, 0], frames[view, 2, Y], frames[view, 2, X]
                to_y, to_x = frames[view, 1, Y] - source[Y], frames[view, 1, X] - source[X]
                detector = to_x * step_y - to_y * step_x
                # The axis's depth, in the measure that the cross products below give.
                axis = np.hypot(step_y * beam[4], step_x * beam[5]) / (beam[4] * beam[5]) * beam[6]
                for y in range(y0, min(y0 + TILE, ny)):
                    for x in range(x0, min(x0 + TILE, nx)):
                        dy, dx = corner[Y] + y - source[Y], corner[X] + x - source[X]
                        inverse = 1 / (dx * step_y - dy * step_x)
                        column = (to_x * dy - to_y * dx) * inverse
                        if not 0 <= column < columns - 1:
                            continue
                        left, weight = int(column), (axis * inverse) ** 2
                        near, far = np.float32((left + 1 - column) * weight), np.float32((column - left) * weight)
                        rate = detector * inverse / frames[view, 3, Z]
                        bottom = (
                            (source[Z] - frames[view, 1, Z]) / frames[view, 3, Z] + (corner[Z] - source[Z]) * rate - top
                        )
                        low, high = min(max(0, int(bottom)), rows - 2), min(max(2, int(bottom + nz * rate) + 3), rows)
                        for r in range(np.uintp(low), np.uintp(high)):
                            line[r] = near * projections[view, left, r] + far * projections[view, left + 1, r]
                        for z in range(np.uintp(nz)):
                            position = min(max(np.float32(bottom + z * rate), np.float32(0)), last)
                            below = np.uint32(position)
                            value = line[below]
                            slope = line[below + np.uint32(1)] - value
                            slab[y, x, z] += value + (position - np.float32(below)) * slope
