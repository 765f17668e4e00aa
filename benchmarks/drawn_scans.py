"""Seeded scans of random objects, with exact line integrals and a detector's noise, for the benchmark of the checks."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

import dtomo

KINDS = ("half turn", "full turn", "wide", "tilt series", "half fan", "few views", "cone", "short fan", "golden")
TALL = 1e4


class Ellipsoid(NamedTuple):
    middle: tuple[float, float, float]
    radii: tuple[float, float, float]
    turn: float  # about z, in radians
    value: float

    def to_unit_ball(self, vectors: np.ndarray) -> np.ndarray:
        cos = np.cos(self.turn)
        sin = np.sin(self.turn)
        return vectors @ (np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) / self.radii)


def line_integrals(body: list[Ellipsoid], geometry, roll_deg: float = 0.0) -> np.ndarray:
    """Each pixel is the mean of two rays."""
    rows, columns = geometry.detector_shape
    first, middle, along, up = (geometry.vectors()[:, None, None, k : k + 3] for k in (0, 3, 6, 9))
    across = (np.arange(2 * columns) - columns + 0.5)[None, :, None] / 2
    down = (np.arange(rows) - (rows - 1) / 2)[:, None, None]
    roll = np.radians(roll_deg)
    across, down = across * np.cos(roll) - down * np.sin(roll), across * np.sin(roll) + down * np.cos(roll)
    pixels = middle + across * along + down * up
    rays = first
    if geometry.is_cone:
        rays = (pixels - first) / np.linalg.norm(pixels - first, axis=-1, keepdims=True)
    total = np.zeros(pixels.shape[:3])
    for part in body:
        points = part.to_unit_ball(pixels) - part.to_unit_ball(np.array(part.middle))
        ways = part.to_unit_ball(rays)
        a = np.einsum("...k,...k", ways, ways)
        b = np.einsum("...k,...k", ways, points)
        c = np.einsum("...k,...k", points, points) - 1
        total += 2 * part.value * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total.reshape(-1, rows, columns, 2).mean(axis=3)


def volume_of(body: list[Ellipsoid], shape: tuple[int, ...]) -> np.ndarray:
    z = np.arange(shape[0]) - (shape[0] - 1) / 2
    y, x = ((np.arange(2 * n) - n + 0.5) / 2 for n in shape[1:])
    points = np.stack(np.broadcast_arrays(x, -y[:, None], z[:, None, None]), axis=-1)
    fine = sum(part.value * (np.sum(part.to_unit_ball(points - part.middle) ** 2, axis=-1) < 1) for part in body)
    return fine.reshape(shape[0], shape[1], 2, shape[2], 2).mean(axis=(2, 4))


@dataclass(frozen=True)
class Drawn:
    """An experiment. A fault changes some of its fields, or what `measured` returns."""

    seed: int
    kind: str
    body: list[Ellipsoid]
    geometry: "dtomo.ParallelBeam | dtomo.ConeBeam"
    exact: np.ndarray
    dose: float
    has_flats: bool
    beam: np.ndarray | float = 1.0  # in the projections, against the flats
    options: dict = field(default_factory=dict)

    def measured(self) -> tuple[np.ndarray, dict]:
        """The frames, and the options that a user would give with them."""
        random = np.random.default_rng([self.seed, 1])
        image_shape = self.exact.shape[1:]
        across = np.linspace(-1, 1, image_shape[1])
        gain = 1.0
        dark = 0.0
        if self.has_flats:
            gain = (1 - random.uniform(0, 0.3) * across**2) * random.normal(1, 0.02, image_shape)
            dark = random.choice([0, 100])
        blur = random.choice([0, 0, 0.15])

        def read(light: np.ndarray) -> np.ndarray:
            counts = random.poisson(light * gain).astype(float)
            counts[..., 1:-1] += blur * np.diff(counts, 2)  # as a scintillator spreads it
            return np.round(counts + random.normal(dark, 0.02 * dark, light.shape)).clip(0, 65535).astype(np.uint16)

        options = {"angles": self.geometry.angles_deg, "angle_unit": "deg"}
        if self.geometry.is_cone:
            options |= {"source_to_axis": self.geometry.source_to_axis, "pixel_size": 2.0}
            options |= {"source_to_detector": self.geometry.source_to_detector}
        if self.has_flats:
            options["flats"] = read(np.full((20, *image_shape), self.dose))
        if dark:
            options["darks"] = read(np.zeros((10, *image_shape)))
        return read(self.dose * self.beam * np.exp(-self.exact)), options | self.options

    def taken_with(self, geometry) -> "Drawn":
        return replace(self, geometry=geometry, exact=line_integrals(self.body, geometry))


def drawn(seed: int) -> Drawn:
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    columns = int(random.choice([48, 64, 96, 128, 160]))
    rows = int(random.choice([1, 2, 4, 8, 24], p=[0.25, 0.2, 0.25, 0.2, 0.1]))
    views = int(columns * random.uniform(0.6, 1.3))
    off_middle = random.uniform(-0.06, 0.06) * columns
    radius = (columns / 2 - abs(off_middle)) * random.uniform(0.5, 0.97)
    span = 180.0
    if kind in ("full turn", "half fan", "cone") or (kind in ("wide", "few views") and random.random() < 0.4):
        span = 360.0
    if kind == "wide":
        radius = columns / 2 * random.uniform(1.1, 3)
    if kind == "half fan":
        off_middle = random.choice([-1, 1]) * random.uniform(0.3, 0.42) * columns
        radius = (columns / 2 + abs(off_middle)) * random.uniform(0.7, 0.95)
        views *= 2
    if kind == "few views":
        views = int(random.integers(10, 32))
    if kind == "short fan":
        span = random.uniform(215, 260)
        rows = 1

    angles = random.choice([0, 0, -90, 17.3]) + np.linspace(0, span, views, endpoint=random.random() < 0.3)
    if kind == "golden":
        angles = np.arange(views) * 111.246 % 180
    if kind == "tilt series":
        reach = random.choice([50, 60, 70])
        angles = np.arange(-reach, reach + 1, random.choice([2.0, 2.5]))
    center = (columns - 1) / 2 + off_middle
    geometry = dtomo.ParallelBeam(angles, (rows, columns), center=center)
    if kind in ("cone", "short fan"):
        distance = columns * random.uniform(2, 6)
        distances = {"source_to_axis": distance, "source_to_detector": 2 * distance}
        geometry = dtomo.ConeBeam(angles, (rows, columns), pixel_size=2.0, center=center, **distances)

    is_slab = kind == "tilt series" and random.random() < 0.6
    if is_slab:
        body = _slab(random, columns, rows)
    else:
        body = _body(random, radius, rows)
    exact = line_integrals(body, geometry)
    scale = random.uniform(0.3, 2.5) / exact.max()
    body = [part._replace(value=part.value * scale) for part in body]
    has_flats = is_slab or kind in ("wide", "half fan") or random.random() < 0.8
    return Drawn(seed, kind, body, geometry, exact * scale, 10 ** random.uniform(2.7, 4.4), has_flats)


def _body(random: np.random.Generator, radius: float, rows: int) -> list[Ellipsoid]:
    shape = random.choice(["rod", "oval", "tube", "grains"])
    body = []
    inner = radius
    if shape == "rod":
        body.append(Ellipsoid((0, 0, 0), (radius, radius, TALL), 0, 1))
    if shape == "oval":
        inner = radius * random.uniform(0.4, 0.8)
        middle = (*random.uniform(-0.07, 0.07, 2) * radius, 0)
        body.append(Ellipsoid(middle, (0.9 * radius, inner, rows * random.uniform(0.6, 4)), random.uniform(0, 3), 1))
    if shape == "tube":
        inner = radius * random.uniform(0.75, 0.9)
        body.append(Ellipsoid((0, 0, 0), (radius, radius, TALL), 0, 1))
        body.append(Ellipsoid((0, 0, 0), (inner, inner, TALL), 0, -1))
    for _ in range(random.integers(3, 11)):
        size = inner * random.uniform(0.06, 0.25)
        away = (inner - size) * np.sqrt(random.random()) * 0.9
        direction = random.uniform(0, 2 * np.pi)
        middle = (away * np.cos(direction), away * np.sin(direction), random.uniform(-0.5, 0.5) * rows)
        value = random.uniform(0.5, 3)
        if shape in ("rod", "oval") and random.random() < 0.3:
            value = -0.5
        radii = (size, size * random.uniform(0.4, 1), random.choice([size + rows / 4, TALL]))
        body.append(Ellipsoid(middle, radii, random.uniform(0, 3), value))
    return body


def _slab(random: np.random.Generator, columns: int, rows: int) -> list[Ellipsoid]:
    half = columns * random.uniform(0.04, 0.15)
    reach = columns * random.choice([0.3, 1.2])
    body = [Ellipsoid((0, 0, 0), (50 * columns, half, TALL), np.radians(random.uniform(-5, 5)), 1)]
    for _ in range(10):
        size = half * random.uniform(0.3, 0.8)
        middle = (random.uniform(-reach, reach), random.uniform(-0.2, 0.2) * half, random.uniform(-0.5, 0.5) * rows)
        body.append(Ellipsoid(middle, (size, size, size + rows), 0, random.uniform(0.5, 4)))
    return body
