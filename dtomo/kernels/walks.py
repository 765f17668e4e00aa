"""Where a ray runs, for the kernels that follow rays. `frames` are those of `Grid.frames`.

`beam` is (cone, upright, power, voxel z, voxel y, voxel x), all floats. `power` is what every entry is raised to.
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline

Z, Y, X = range(3)


@inline
def ray_of(frames: Any, beam: Any, view: int, row: Any, column: int) -> Any:
    """A point on the ray and its direction, in voxels."""
    z = frames[view, 1, Z] + column * frames[view, 2, Z] + row * frames[view, 3, Z]
    y = frames[view, 1, Y] + column * frames[view, 2, Y] + row * frames[view, 3, Y]
    x = frames[view, 1, X] + column * frames[view, 2, X] + row * frames[view, 3, X]
    first = frames[view, 0, Z], frames[view, 0, Y], frames[view, 0, X]
    return (z, y, x), ((z - first[Z], y - first[Y], x - first[X]) if beam[0] else first)


@inline
def planes_between(start: float, slope: float, low: float, high: float, first: int, last: int) -> Any:
    """Narrow the planes first…last − 1 to those where start + plane · slope lies between `low` and `high`."""
    if abs(slope) < 1e-12:
        return (first, last) if low < start < high else (0, 0)
    enters, leaves = (low - start) / slope, (high - start) / slope
    earliest = min(max(float(first), np.ceil(min(enters, leaves))), float(last))
    return int(earliest), int(max(min(float(last), np.floor(max(enters, leaves)) + 1), earliest))
