"""Seeded scans of random objects, with exact line integrals and a detector's noise, for the benchmark of the checks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import dtomo

KINDS = ("half turn", "full turn", "wide", "tilt series", "half fan", "few views", "cone", "short fan", "golden")
TALL = 1e4

Measured = tuple[np.ndarray, dict]  # the frames, and the options that a user would give with them


class Ellipsoid(NamedTuple):
    middle: tuple[float, float, float]
    radii: tuple[float, float, float]
    turn: float  # about z, in radians
    value: float

    def to_unit_ball(self, vectors: np.ndarray) -> np.ndarray:
        cos = np.cos(self.turn)
        sin = np.sin(self.turn)
        return vectors @ (np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) / self.radii)


@dataclass(frozen=True)
class Stage:
    """How the instrument really stands and moves, beyond what its circular geometry says. Angles are in degrees."""

    roll: float = 0.0
    tip: float = 0.0  # of the axis towards the beam
    yaw: float = 0.0  # of the detector about the axis
    rise: np.ndarray | float = 0.0  # of the image, in each view
    growth: np.ndarray | float = 1.0  # of the object, in each view


STEADY = Stage()


def line_integrals(body: list[Ellipsoid], geometry, stage: Stage = STEADY) -> np.ndarray:
    """Each pixel is the mean of two rays."""
    rows, columns = geometry.detector_shape
    first, middle, along, up = (geometry.vectors()[:, None, None, k : k + 3] for k in (0, 3, 6, 9))
    across = (np.arange(2 * columns) - columns + 0.5)[None, :, None] / 2
    down = (np.arange(rows) - (rows - 1) / 2)[:, None, None] - np.reshape(stage.rise, (-1, 1, 1, 1))
    roll, tip, yaw = np.radians([stage.roll, stage.tip, stage.yaw])
    across, down = across * np.cos(roll) - down * np.sin(roll), across * np.sin(roll) + down * np.cos(roll)
    ahead = np.cross([0, 0, 1], along)
    pixels = middle + across * (along * np.cos(yaw) + ahead * np.sin(yaw)) + down * up

    def tipped(points: np.ndarray) -> np.ndarray:
        sideways = along / geometry.pixel_size
        share = sideways * np.sum(points * sideways, axis=-1, keepdims=True)
        return share + (points - share) * np.cos(tip) + np.cross(sideways, points) * np.sin(tip)

    if tip:
        first, pixels = tipped(first), tipped(pixels)
    rays = first
    if geometry.is_cone:
        rays = (pixels - first) / np.linalg.norm(pixels - first, axis=-1, keepdims=True)
    pixels = pixels / np.reshape(stage.growth, (-1, 1, 1, 1))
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
    geometry: "dtomo.ParallelBeam | dtomo.ConeBeam"  # the true one
    dose: float
    has_flats: bool
    options: dict  # what the user says of the geometry
    stage: Stage = STEADY
    beam: np.ndarray | float = 1.0  # in the projections, against the flats
    absorbed: Callable[[np.ndarray], np.ndarray] = np.asarray  # what the beam makes of the exact line integrals
    spoilers: tuple[Callable[[np.ndarray, dict], Measured], ...] = ()  # of what is measured, in turn
    truth: list[Ellipsoid] | None = None  # the body about the volume's middle, if it lies elsewhere
    scale: float = 1.0  # of the volume that is to be expected
    _known: dict = field(default_factory=dict, repr=False)  # line integrals, which its changed copies share

    @cached_property
    def exact(self) -> np.ndarray:
        key = id(self.body), id(self.geometry), id(self.stage)
        if key not in self._known:  # they are kept with it, so that their ids stay their own
            self._known[key] = (
                line_integrals(self.body, self.geometry, self.stage),
                self.body,
                self.geometry,
                self.stage,
            )
        return self._known[key][0]

    def measured(self) -> Measured:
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

        options = dict(self.options)
        if self.has_flats:
            options["flats"] = read(np.full((20, *image_shape), self.dose))
        if dark:
            options["darks"] = read(np.zeros((10, *image_shape)))
        frames = read(self.dose * self.beam * np.exp(-self.absorbed(self.exact)))
        for spoiled in self.spoilers:
            frames, options = spoiled(frames, options)
        return frames, options

    def told(self, **options: object) -> "Drawn":
        return replace(self, options=self.options | options)

    def taken_with(self, **geometry: object) -> "Drawn":
        return replace(self, geometry=self.geometry.replace(**geometry))

    def on_a_stage(self, **stage: object) -> "Drawn":
        return replace(self, stage=replace(self.stage, **stage))

    def spoiled_by(self, spoiler: Callable[[np.ndarray, dict], Measured]) -> "Drawn":
        return replace(self, spoilers=(*self.spoilers, spoiler))


def drawn(seed: int) -> Drawn:
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    columns = int(random.choice([48, 64, 96, 128, 160]))
    rows = int(random.choice([1, 2, 4, 8, 24], p=[0.25, 0.2, 0.25, 0.2, 0.1]))
    views = int(columns * random.uniform(0.6, 1.3))
    if seed % 10 == 9:
        columns, rows, views = (
            int(random.choice([1024, 1280])),
            int(random.choice([1, 2])),
            int(random.uniform(400, 700)),
        )
    if seed % 10 in (1, 4, 7):  # so that what moves along the axis can show
        columns = int(random.choice([48, 64, 80]))
        rows, views = int(columns * random.uniform(0.5, 1)), int(columns * random.uniform(0.9, 1.5))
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
    options = {"angles": angles, "angle_unit": "deg"}
    if kind in ("cone", "short fan"):
        distance = columns * random.uniform(2, 6)
        distances = {"source_to_axis": distance, "source_to_detector": 2 * distance}
        geometry = dtomo.ConeBeam(angles, (rows, columns), pixel_size=2.0, center=center, **distances)
        options |= {"pixel_size": 2.0, **distances}

    is_slab = kind == "tilt series" and random.random() < 0.6
    if is_slab:
        body = _slab(random, columns, rows)
    else:
        body = _body(random, radius, rows)
    exact = line_integrals(body, geometry)
    scale = random.uniform(0.3, 2.5) / exact.max()
    body = [part._replace(value=part.value * scale) for part in body]
    has_flats = is_slab or kind in ("wide", "half fan") or random.random() < 0.8
    scan = Drawn(seed, kind, body, geometry, 10 ** random.uniform(2.7, 4.4), has_flats, options)
    scan._known[id(body), id(geometry), id(STEADY)] = exact * scale, body, geometry, STEADY
    return scan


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
