"""The exact shadow that a foam casts in one view."""

import numpy as np

from dtomo.kernels.compiling import helper, kernel

CLOUD_REACH = 3.5  # widths, beyond which a cloud is taken for zero


@kernel
def add_shadows(shadow: np.ndarray, vectors: np.ndarray, is_cone: bool, radius: float, things: np.ndarray) -> None:
    """`vectors` are the view's four, and a thing is (x, y, z, size, contrast, is_cloud)."""
    rows, columns = shadow.shape
    source, middle, column_step, row_step = vectors[0], vectors[1], vectors[2], vectors[3]
    first = middle - column_step * (columns - 1) / 2 - row_step * (rows - 1) / 2
    pixels = np.empty((rows, columns, 3))
    directions = np.empty((rows, columns, 3))
    for row in range(rows):
        for column in range(columns):
            pixel = pixels[row, column]
            direction = directions[row, column]
            for axis in range(3):
                pixel[axis] = first[axis] + column * column_step[axis] + row * row_step[axis]
                direction[axis] = pixel[axis] - source[axis] if is_cone else source[axis]
            direction /= np.sqrt(_dot(direction, direction))
            level = np.hypot(direction[0], direction[1])
            from_axis = (pixel[0] * direction[1] - pixel[1] * direction[0]) / level
            shadow[row, column] += 2 * np.sqrt(max(radius**2 - from_axis**2, 0)) / level

    normal = np.cross(column_step, row_step)
    for thing in things:
        place = thing[:3]
        size, contrast, is_cloud = thing[3], thing[4], thing[5]
        reach = size * CLOUD_REACH**is_cloud
        hit = place - first
        if is_cone:
            magnification = _dot(middle - source, normal) / _dot(place - source, normal)
            hit = source + (place - source) * magnification - first
            reach *= 1.3 * magnification  # a slanted shadow is longer
        for row in _reached(hit, row_step, reach, rows):
            for column in _reached(hit, column_step, reach, columns):
                along = 0.0
                squares = 0.0
                for axis in range(3):
                    offset = place[axis] - pixels[row, column, axis]
                    along += offset * directions[row, column, axis]
                    squares += offset * offset
                miss2 = squares - along * along
                if is_cloud:
                    shadow[row, column] += contrast * np.sqrt(2 * np.pi) * size * np.exp(-miss2 / (2 * size**2))
                else:
                    shadow[row, column] += contrast * 2 * np.sqrt(max(size**2 - miss2, 0))


@helper
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@helper
def _reached(hit: np.ndarray, step: np.ndarray, reach: float, count: int) -> range:
    """The pixels along one side of the detector that lie within `reach` of the point `hit`."""
    length = np.sqrt(_dot(step, step))
    position = _dot(hit, step) / length
    return range(max(0, int((position - reach) / length)), min(count, int((position + reach) / length) + 2))
