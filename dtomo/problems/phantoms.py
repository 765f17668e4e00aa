"""Test images, on the square or cube from −1 to 1."""

from typing import NamedTuple

import numpy as np

from dtomo.array_types import ShapeLike
from dtomo.errors import DtomoError, shape_of, whole_number
from dtomo.geometry import Geometry


class _Ellipsoid(NamedTuple):
    value: float  # which it adds to what lies beneath
    half_axes: tuple[float, float, float]  # (x, y, z), before it is turned
    middle: tuple[float, float, float]
    turn_deg: float  # about z

    def to_ball(self, is_flat: bool) -> np.ndarray:
        """The matrix that takes it, about its middle, to the unit ball. If flat, it has no ends along z."""
        a, b, c = self.half_axes
        cos = np.cos(np.radians(self.turn_deg))
        sin = np.sin(np.radians(self.turn_deg))
        z_scale = 0 if is_flat else 1 / c
        return np.array([[cos / a, sin / a, 0], [-sin / b, cos / b, 0], [0, 0, z_scale]])


# Shepp and Logan's head with Toft's contrasts, and its usual extension in z.
_HEAD = (
    _Ellipsoid(1.0, (0.69, 0.92, 0.81), (0.0, 0.0, 0.0), 0),
    _Ellipsoid(-0.8, (0.6624, 0.874, 0.78), (0.0, -0.0184, 0.0), 0),
    _Ellipsoid(-0.2, (0.11, 0.31, 0.22), (0.22, 0.0, 0.0), -18),
    _Ellipsoid(-0.2, (0.16, 0.41, 0.28), (-0.22, 0.0, 0.0), 18),
    _Ellipsoid(0.1, (0.21, 0.25, 0.41), (0.0, 0.35, -0.15), 0),
    _Ellipsoid(0.1, (0.046, 0.046, 0.05), (0.0, 0.1, 0.25), 0),
    _Ellipsoid(0.1, (0.046, 0.046, 0.05), (0.0, -0.1, 0.25), 0),
    _Ellipsoid(0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0.0), 0),
    _Ellipsoid(0.1, (0.023, 0.023, 0.02), (0.0, -0.606, 0.0), 0),
    _Ellipsoid(0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0.0), 0),
)


class _Bump(NamedTuple):
    height: float
    x: float
    y: float
    x_width: float
    y_width: float


_BUMPS = (
    _Bump(1.0, 0.2, -0.2, 0.3, 0.25),
    _Bump(0.5, -0.4, 0.4, 0.25, 0.35),
    _Bump(0.7, 0.45, 0.45, 0.3, 0.2),
    _Bump(0.9, -0.4, -0.5, 0.2, 0.3),
)


def _coordinates(length: int) -> np.ndarray:
    """The middles of `length` pixels between −1 and 1."""
    return (np.arange(length) + 0.5) * 2 / length - 1


def _image_shape(shape: int | ShapeLike) -> tuple[int, ...]:
    """One number stands for a square."""
    if np.ndim(shape) == 0:
        side = whole_number("The size", shape)
        return side, side
    return shape_of("shape", shape, (2, 3))


def shepp_logan(shape: int | ShapeLike = 128, *, supersampling: int = 1) -> np.ndarray:
    """Shepp and Logan's head phantom, with Toft's contrasts.

    Parameters
    ----------
    shape : int or sequence of int, default 128
        n for an n×n image, or a shape (y, x) or (z, y, x). One slice gives the 2D head.
    supersampling : int, default 1
        A voxel is the mean of this many points a side.

    Returns
    -------
    numpy.ndarray
        Of float64, between 0 and 1.

    Examples
    --------
    >>> from dtomo import problems
    >>> head = problems.shepp_logan(64)
    >>> print(head.shape, head.max(), head[32, 32])
    (64, 64) 1.0 0.2
    >>> problems.shepp_logan((8, 16, 16)).shape
    (8, 16, 16)
    """
    sides = _image_shape(shape)
    fine = whole_number("supersampling", supersampling)
    ny, nx = sides[-2:]
    is_flat = len(sides) == 2 or sides[0] == 1

    x = _coordinates(nx * fine)
    y = -_coordinates(ny * fine)[:, None]  # the first row is at the top
    z = np.zeros(1) if is_flat else _coordinates(sides[0] * fine)

    # Each plane is averaged as it is drawn, so that the fine volume never exists whole.
    planes = np.zeros((len(z), ny, nx))
    for ellipsoid in _HEAD:
        to_ball = ellipsoid.to_ball(is_flat)
        middle_x, middle_y, middle_z = ellipsoid.middle
        # In the ball's coordinates (u, v, w), a point is inside if u² + v² ≤ 1 − w².
        u = to_ball[0, 0] * (x - middle_x) + to_ball[0, 1] * (y - middle_y)
        v = to_ball[1, 0] * (x - middle_x) + to_ball[1, 1] * (y - middle_y)
        w = to_ball[2, 2] * (z - middle_z)
        radius_squared = u**2 + v**2
        for plane, limit in zip(planes, 1 - w**2, strict=True):
            if limit >= 0:
                is_inside = radius_squared <= limit
                covered_share = is_inside.reshape(ny, fine, nx, fine).mean(axis=(1, 3))
                plane += ellipsoid.value * covered_share

    planes_a_slice = 1 if is_flat else fine
    voxels = planes.reshape(-1, planes_a_slice, ny, nx).mean(axis=1)
    # Where the values cancel, as in 1 − 0.8 − 0.2, rounding would leave a trace.
    return voxels.reshape(sides).round(12).clip(0)


def shepp_logan_projections(geometry: Geometry) -> np.ndarray:
    """Exact line integrals of the head phantom, as it fills the geometry's default volume.

    They come from the ellipsoids and from no grid, so a reconstruction from them commits no inverse crime.

    Parameters
    ----------
    geometry : ParallelBeam, ConeBeam or VectorGeometry
        With one center for all rows. A detector of one row gives the 2D head.

    Returns
    -------
    numpy.ndarray
        Of float32, with the axes (view, row, column).

    Examples
    --------
    >>> import dtomo
    >>> from dtomo import problems
    >>> geometry = dtomo.ParallelBeam([0, 45, 90], (1, 32))
    >>> problems.shepp_logan_projections(geometry).shape
    (3, 1, 32)
    """
    if isinstance(geometry.center, np.ndarray):
        raise DtomoError("The phantom's projections take one center for all rows.")
    rows, columns = geometry.detector_shape
    grid = geometry.grid()
    half_size = (np.array(grid.shape) * grid.voxel)[::-1] / 2  # (x, y, z): what the phantom counts as 1
    volume_middle = np.array([0, 0, grid.z_middle])
    column_offsets = np.arange(columns) - (columns - 1) / 2
    row_offsets = np.arange(rows) - (rows - 1) / 2

    projections = np.zeros(geometry.shape, np.float32)
    for projection, vectors in zip(projections, geometry.vectors(), strict=True):
        source_or_direction, detector_middle, column_step, row_step = vectors.reshape(4, 3)
        pixels = detector_middle + column_offsets[:, None] * column_step + row_offsets[:, None, None] * row_step
        direction = pixels - source_or_direction if geometry.is_cone else source_or_direction
        direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)

        # The rays in the phantom's coordinates. A step is still one unit of length in the geometry's.
        starts = (pixels - volume_middle) / half_size
        steps = direction / half_size
        for ellipsoid in _HEAD:
            to_ball = ellipsoid.to_ball(is_flat=rows == 1)
            start = (starts - ellipsoid.middle) @ to_ball.T
            step = steps @ to_ball.T
            # ‖start + t step‖² = 1 reads a t² + 2 b t + c = 0, and the chord is the distance between its two roots.
            a = (step * step).sum(axis=-1)
            b = (start * step).sum(axis=-1)
            c = (start * start).sum(axis=-1) - 1
            discriminant = np.maximum(b * b - a * c, 0)  # zero for a ray that misses
            projection += ellipsoid.value * 2 * np.sqrt(discriminant) / a
    return projections


def binary_image(n: int = 64, *, seed: int = 0) -> np.ndarray:
    """Random islands of ones, longer across than down.

    Parameters
    ----------
    n : int, default 64
        The side of the image.
    seed : int, default 0
        Of the random numbers.

    Returns
    -------
    numpy.ndarray
        Of shape (n, n) and type float64. Two pixels in five are one, and the others zero.

    Examples
    --------
    >>> from dtomo import problems
    >>> print(problems.binary_image(20).mean())
    0.4
    """
    from scipy.ndimage import gaussian_filter

    white_noise = np.random.default_rng(seed).standard_normal(_image_shape(n))
    landscape = gaussian_filter(white_noise, sigma=(n / 24, n / 10))
    sea_level = np.quantile(landscape, 0.6)
    return (landscape > sea_level).astype(float)


def smooth_image(n: int = 64) -> np.ndarray:
    """Four overlapping Gaussian bumps, scaled to a peak of one.

    Parameters
    ----------
    n : int, default 64
        The side of the image.

    Returns
    -------
    numpy.ndarray
        Of shape (n, n) and type float64.

    Examples
    --------
    >>> from dtomo import problems
    >>> image = problems.smooth_image(16)
    >>> print(image.shape, image.max())
    (16, 16) 1.0
    """
    n = whole_number("n", n)
    x = _coordinates(n)
    y = -_coordinates(n)[:, None]  # the first row is at the top
    image = np.zeros((n, n))
    for bump in _BUMPS:
        across = (x - bump.x) / bump.x_width
        up = (y - bump.y) / bump.y_width
        image += bump.height * np.exp(-(across**2) - up**2)
    return image / image.max()
