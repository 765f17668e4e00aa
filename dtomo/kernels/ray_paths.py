"""Where a ray runs, for the kernels that follow rays."""

import numpy as np

from dtomo.kernels.compiling import inline
from dtomo.kernels.coordinates import COLUMN_STEP, FIRST_PIXEL, IS_CONE, ROW_STEP, SOURCE, Beam, Point, Span, X, Y, Z

FLAT_SLOPE = 1e-12  # a line that rises less than this in a plane counts as level


@inline
def ray_of(frames: np.ndarray, beam: Beam, view: int, row: int, column: int) -> tuple[Point, Point]:
    """A point on the ray, which is its pixel, and its direction. Both are in voxels."""
    z = frames[view, FIRST_PIXEL, Z] + column * frames[view, COLUMN_STEP, Z] + row * frames[view, ROW_STEP, Z]
    y = frames[view, FIRST_PIXEL, Y] + column * frames[view, COLUMN_STEP, Y] + row * frames[view, ROW_STEP, Y]
    x = frames[view, FIRST_PIXEL, X] + column * frames[view, COLUMN_STEP, X] + row * frames[view, ROW_STEP, X]
    source = frames[view, SOURCE, Z], frames[view, SOURCE, Y], frames[view, SOURCE, X]
    # Parallel rays have their direction in the place of a source.
    direction = (z - source[Z], y - source[Y], x - source[X]) if beam[IS_CONE] else source
    return (z, y, x), direction


@inline
def planes_between(start: float, slope: float, low: float, high: float, first: int, last: int) -> Span:
    """Narrow the planes first…last − 1 to those where start + plane · slope lies between `low` and `high`."""
    if abs(slope) < FLAT_SLOPE:
        if low < start < high:
            return first, last
        return 0, 0
    at_low = (low - start) / slope
    at_high = (high - start) / slope
    # These are clamped while they are floats: for a nearly level line they would overflow an integer.
    earliest = min(max(float(first), np.ceil(min(at_low, at_high))), float(last))
    latest = max(min(float(last), np.floor(max(at_low, at_high)) + 1), earliest)
    return int(earliest), int(latest)
