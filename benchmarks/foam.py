"""A foam: an endless cylinder that holds balls of many sizes and contrasts, with exact line integrals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtomo.geometry import CircularGeometry, Grid
from dtomo.kernels.compiling import helper, kernel, late_inline

POINTS_A_SIDE = 3  # of a voxel, whose mean it is
RAYS_A_SIDE = 2  # of a pixel
CONTRASTS = (-1.0, -1.0, -0.6, -0.3, 0.3, 0.6, 1.0)  # of a ball, against the cylinder's value of one
CLOUD_WIDTHS = (0.04, 0.15)  # of the cylinder's radius

CLOUD_REACH = 3.5  # widths, beyond which a cloud is taken for zero


@dataclass(frozen=True)
class Foam:
    """Lengths are the geometry's. A ball is (x, y, z, radius, contrast), and a cloud has its Gaussian's width."""

    radius: float
    balls: np.ndarray
    clouds: np.ndarray

    @classmethod
    def filling(cls, grid: Grid, balls: int = 300, clouds: int = 0, seed: int = 0) -> "Foam":
        """Balls that do not overlap, of radii from a voxel and a half to a sixth of the cylinder's."""
        random = np.random.default_rng(seed)
        radius = 0.92 * grid.radius
        half_height = grid.shape[0] * grid.voxel[0] / 2

        def somewhere(size: float, margin: float) -> np.ndarray:
            distance = (radius - margin) * np.sqrt(random.random())
            angle = random.uniform(0, 2 * np.pi)
            z = grid.z_middle + random.uniform(-1, 1) * (half_height + size)
            return np.array([distance * np.cos(angle), distance * np.sin(angle), z])

        smallest = 1.5 * grid.voxel[2]
        sizes = smallest * max(1.0, radius / 6 / smallest) ** (random.random(balls) ** 1.5)
        placed = np.empty((0, 5))
        for size in np.sort(sizes)[::-1]:
            for _ in range(50):
                middle = somewhere(size, 1.2 * size)
                if (np.linalg.norm(placed[:, :3] - middle, axis=1) > placed[:, 3] + size).all():
                    placed = np.vstack([placed, [*middle, size, random.choice(CONTRASTS)]])
                    break
        widths = radius * random.uniform(*CLOUD_WIDTHS, clouds)
        misty = [[*somewhere(width, 2.5 * width), width, random.uniform(0.1, 0.5)] for width in widths]
        return cls(radius, placed, np.reshape(misty, (-1, 5)))

    def volume(self, grid: Grid) -> np.ndarray:
        """Its mean in each voxel, as (z, y, x)."""
        fine = POINTS_A_SIDE
        z, y, x = (
            ((np.arange(length * fine) + 0.5) / fine - length / 2) * size
            for length, size in zip(grid.shape, grid.voxel, strict=True)
        )
        y = -y  # the first row is at the top
        _, ny, nx = grid.shape
        volume = np.zeros(grid.shape, np.float32)
        for number, height in enumerate(z + grid.z_middle):
            plane = (x**2 + y[:, None] ** 2 < self.radius**2).astype(np.float32)
            for is_cloud, (at_x, at_y, at_z, size, contrast) in self._things():
                reach = size * CLOUD_REACH**is_cloud
                if abs(height - at_z) < reach:
                    near = _near(y, at_y, reach), _near(x, at_x, reach)
                    squares = (x[near[1]] - at_x) ** 2 + (y[near[0], None] - at_y) ** 2 + (height - at_z) ** 2
                    if is_cloud:
                        plane[near] += contrast * np.exp(-squares / (2 * size**2))
                    else:
                        plane[near] += contrast * (squares < size**2)
            volume[number // fine] += plane.reshape(ny, fine, nx, fine).mean(axis=(1, 3)) / fine
        return volume

    def projections(self, geometry: CircularGeometry) -> np.ndarray:
        """Its line integrals, as (view, row, column)."""
        return np.stack([self.projection(geometry, vectors) for vectors in geometry.vectors()])

    def projection(self, geometry: CircularGeometry, vectors: np.ndarray, fine: int = RAYS_A_SIDE) -> np.ndarray:
        """That of the view with these `vectors`. Each pixel is the mean of `fine`² rays."""
        rows, columns = geometry.detector_shape
        shadow = np.zeros((rows * fine, columns * fine), np.float32)
        add_shadows(
            shadow, vectors.reshape(4, 3) / [[1], [1], [fine], [fine]], geometry.is_cone, self.radius, self._table
        )
        return shadow if fine == 1 else shadow.reshape(rows, fine, columns, fine).mean(axis=(1, 3))

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array([[*thing, is_cloud] for is_cloud, thing in self._things()]).reshape(-1, 6)

    def _things(self) -> list[tuple[bool, np.ndarray]]:
        return [(False, ball) for ball in self.balls] + [(True, cloud) for cloud in self.clouds]


def _near(coordinates: np.ndarray, middle: float, reach: float) -> slice:
    inside = np.flatnonzero(abs(coordinates - middle) < reach)
    if not len(inside):
        return slice(0, 0)
    return slice(inside[0], inside[-1] + 1)


def measured(
    line_integrals: np.ndarray, photons: float, blur: float | tuple[float, float] = 0.0, seed: int = 0
) -> np.ndarray:
    """With the noise of so many `photons` a pixel, which the detector spreads by `blur` along (rows,) columns."""
    from scipy.ndimage import gaussian_filter

    expected = photons * np.exp(-line_integrals)
    noise = np.random.default_rng(seed).poisson(expected) - expected
    across_rows, across_columns = blur if isinstance(blur, tuple) else (0.0, blur)
    counts = expected + gaussian_filter(noise, (0, across_rows, across_columns))
    return -np.log(np.maximum(counts, 0.5) / photons).astype(np.float32)


@kernel
def add_shadows(shadow: np.ndarray, vectors: np.ndarray, is_cone: bool, radius: float, things: np.ndarray) -> None:
    """`vectors` are the view's four, and a thing is (x, y, z, size, contrast, is_cloud)."""
    rows, columns = shadow.shape
    source, middle, column_step, row_step = vectors[0], vectors[1], vectors[2], vectors[3]
    first = middle - column_step * (columns - 1) / 2 - row_step * (rows - 1) / 2
    # Along a row, the cross product of a ray's direction with its way to a point is linear in the column.
    turning = column_step * is_cone
    sliding = column_step * (not is_cone)
    level = np.array([1.0, 1.0, 0.0])
    squared_lengths = np.empty((rows, 3))
    for row in range(rows):
        start, direction = _first_ray(source, first + row * row_step, is_cone)
        squared_lengths[row] = _square(direction, turning)
        level_squares = _square(direction * level, turning * level)
        moments = _square(
            np.cross(start * level, direction * level),
            np.cross(start * level, turning * level) + np.cross(sliding * level, direction * level),
        )
        lengths = _square(direction, turning)
        for column in range(columns):
            per_level = 1 / _at(level_squares, column)
            half_chord2 = max(radius**2 - _at(moments, column) * per_level, 0)
            shadow[row, column] += 2 * np.sqrt(half_chord2 * _at(lengths, column) * per_level)

    start, direction = _first_ray(source, first, is_cone)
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
        moment = np.cross(place - start, direction)
        along_a_row = np.cross(place - start, turning) - np.cross(sliding, direction)
        down = np.cross(place - start, row_step) if is_cone else -np.cross(row_step, direction)
        reached = _reached(hit, column_step, reach, columns)
        for row in _reached(hit, row_step, reach, rows):
            own = moment[0] + row * down[0], moment[1] + row * down[1], moment[2] + row * down[2]
            moments = _square(own, along_a_row)
            lengths = squared_lengths[row, 0], squared_lengths[row, 1], squared_lengths[row, 2]
            line = shadow[row, reached.start : max(reached.start, reached.stop)]
            if is_cloud:
                for at in range(len(line)):
                    miss2 = _at(moments, reached.start + at) / _at(lengths, reached.start + at)
                    line[at] += contrast * np.sqrt(2 * np.pi) * size * np.exp(-miss2 / (2 * size**2))
            else:
                for at in range(len(line)):
                    miss2 = _at(moments, reached.start + at) / _at(lengths, reached.start + at)
                    line[at] += contrast * 2 * np.sqrt(max(size**2 - miss2, 0))


@helper
def _first_ray(source: np.ndarray, pixel: np.ndarray, is_cone: bool) -> tuple[np.ndarray, np.ndarray]:
    """A point on the ray through `pixel`, and its direction."""
    if is_cone:
        return source.copy(), pixel - source
    return pixel.copy(), source.copy()


@late_inline
def _square(start: np.ndarray, step: np.ndarray) -> tuple[float, float, float]:
    """|start + column · step|², as a polynomial in the column."""
    return _dot(start, start), 2 * _dot(start, step), _dot(step, step)


@late_inline
def _at(polynomial: tuple[float, float, float], column: int) -> float:
    return polynomial[0] + np.int32(column) * (polynomial[1] + np.int32(column) * polynomial[2])


@late_inline
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@helper
def _reached(hit: np.ndarray, step: np.ndarray, reach: float, count: int) -> range:
    """The pixels along one side of the detector that lie within `reach` of the point `hit`."""
    length = np.sqrt(_dot(step, step))
    position = _dot(hit, step) / length
    return range(max(0, int((position - reach) / length)), min(count, int((position + reach) / length) + 2))
