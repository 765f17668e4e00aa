"""Test images, on the square or cube from −1 to 1."""

from typing import Any

import numpy as np

from dtomo.errors import DtomoError, shape_of, whole_number

# Shepp and Logan's head with Toft's contrasts, and its usual extension in z: value, half-axes, middle, turn about z.
_HEAD = np.array(
    [
        [1.0, 0.69, 0.92, 0.81, 0.0, 0.0, 0.0, 0],
        [-0.8, 0.6624, 0.874, 0.78, 0.0, -0.0184, 0.0, 0],
        [-0.2, 0.11, 0.31, 0.22, 0.22, 0.0, 0.0, -18],
        [-0.2, 0.16, 0.41, 0.28, -0.22, 0.0, 0.0, 18],
        [0.1, 0.21, 0.25, 0.41, 0.0, 0.35, -0.15, 0],
        [0.1, 0.046, 0.046, 0.05, 0.0, 0.1, 0.25, 0],
        [0.1, 0.046, 0.046, 0.05, 0.0, -0.1, 0.25, 0],
        [0.1, 0.046, 0.023, 0.05, -0.08, -0.605, 0.0, 0],
        [0.1, 0.023, 0.023, 0.02, 0.0, -0.606, 0.0, 0],
        [0.1, 0.023, 0.046, 0.02, 0.06, -0.605, 0.0, 0],
    ]
)


def _coordinates(length: int) -> np.ndarray:
    return (np.arange(length) + 0.5) * 2 / length - 1


def _shape(shape: Any) -> tuple[int, ...]:
    return (whole_number("The size", shape),) * 2 if np.ndim(shape) == 0 else shape_of("shape", shape, (2, 3))


def _ellipsoids(is_flat: bool) -> Any:
    """Each one's value, its middle, and the matrix that takes it to the unit ball."""
    for value, a, b, c, x, y, z, degrees in _HEAD:
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        yield (
            value,
            np.array([x, y, z]),
            np.array([[cos / a, sin / a, 0], [-sin / b, cos / b, 0], [0, 0, 0 if is_flat else 1 / c]]),
        )


def shepp_logan(shape: Any = 128, *, supersampling: int = 1) -> np.ndarray:
    """The head phantom: n for an n×n image, or a shape in 2D or 3D. One slice gives the 2D head.

    A voxel is the mean of `supersampling` points a side.
    """
    shape, fine = _shape(shape), whole_number("supersampling", supersampling)
    (ny, nx), is_flat = shape[-2:], shape[:-2] in ((), (1,))
    heights = np.zeros(1) if is_flat else _coordinates(shape[0] * fine)
    x, y = _coordinates(nx * fine), -_coordinates(ny * fine)[:, None]
    volume = np.zeros((len(heights), ny, nx))
    for value, middle, to_ball in _ellipsoids(is_flat):
        level = sum((row[0] * (x - middle[0]) + row[1] * (y - middle[1])) ** 2 for row in to_ball[:2])
        for plane, room in zip(volume, 1 - (to_ball[2, 2] * (heights - middle[2])) ** 2, strict=True):
            if room >= 0:
                plane += value * (level <= room).reshape(ny, fine, nx, fine).mean(axis=(1, 3))
    voxels = volume.reshape(-1, 1 if is_flat else fine, ny, nx).mean(axis=1)
    return voxels.reshape(shape).round(12).clip(0)


def shepp_logan_projections(geometry: Any) -> np.ndarray:
    """Exact line integrals of the head phantom, as it fills the geometry's default volume.

    One row gives the 2D head.
    """
    if np.ndim(geometry.center):
        raise DtomoError("The phantom's projections take one center for all rows.")
    grid, (rows, columns) = geometry.grid(), geometry.detector_shape
    half = (np.array(grid.shape) * grid.voxel)[::-1] / 2
    across, up = np.arange(columns) - (columns - 1) / 2, np.arange(rows) - (rows - 1) / 2
    projections = np.zeros(geometry.shape, np.float32)
    for view, (first, middle, along, upward) in zip(projections, geometry.vectors().reshape(-1, 4, 3), strict=True):
        pixels = middle + across[:, None] * along + up[:, None, None] * upward
        direction = pixels - first if geometry.is_cone else first
        direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
        for value, center, to_ball in _ellipsoids(rows == 1):
            start, step = ((pixels - [0, 0, grid.z_middle]) / half - center) @ to_ball.T, direction / half @ to_ball.T
            a, b, c = (step * step).sum(-1), (start * step).sum(-1), (start * start).sum(-1) - 1
            view += value * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return projections


def binary_image(n: int = 64, *, seed: int = 0) -> np.ndarray:
    """Random islands of ones, longer across than down."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).standard_normal(_shape(n)), (n / 24, n / 10))
    return (field > np.quantile(field, 0.6)).astype(float)


def smooth_image(n: int = 64) -> np.ndarray:
    """Four overlapping Gaussian bumps, scaled to a peak of one."""
    x, y = _coordinates(whole_number("n", n)), -_coordinates(n)[:, None]
    bumps = (
        (1.0, 0.2, -0.2, 0.3, 0.25),
        (0.5, -0.4, 0.4, 0.25, 0.35),
        (0.7, 0.45, 0.45, 0.3, 0.2),
        (0.9, -0.4, -0.5, 0.2, 0.3),
    )
    image: Any = sum(
        height * np.exp(-(((x - a) / wide) ** 2) - ((y - b) / tall) ** 2) for height, a, b, wide, tall in bumps
    )
    return image / image.max()
