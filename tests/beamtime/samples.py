"""Exact scans of balls, as a beamline writes them."""

import h5py
import numpy as np

from tests.support import ball_projections, cone_vectors

HALF_TURN = np.arange(0, 180, 3.0)
FLAT = 20_000


def grains(seed, height, radius=17, count=None):
    """Balls of (x, y, z, radius, value), at random in a cylinder."""
    random = np.random.default_rng(seed)
    count = count or height
    distance, turn = (radius - 4) * np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
    z = random.uniform(-height / 2, height / 2, count)
    sizes, values = random.uniform(1.8, 3.5, count), random.uniform(0.01, 0.03, count)
    return list(zip(distance * np.cos(turn), distance * np.sin(turn), z, sizes, values, strict=True))


def moved(balls, x=0.0, y=0.0, z=0.0):
    return [(a + x, b + y, c + z, *rest) for a, b, c, *rest in balls]


def projections(balls, shape, angles=HALF_TURN, off_the_middle=0.0, source=None):
    """Parallel, unless a `source` lies so far from the axis. A pixel is one voxel there."""
    if source:
        return ball_projections(balls, cone_vectors(angles, source, 2 * source, 2.0), shape)
    vectors = cone_vectors(angles, -1, -1, sideways=-off_the_middle)
    return ball_projections(balls, vectors, shape, cone=False)


def counts(line_integrals, seed=0, flat=FLAT):
    return np.random.default_rng(seed).poisson(flat * np.exp(-line_integrals)).astype(np.uint16)


def write(path, line_integrals, angles=HALF_TURN, has_flats=True, more=()):
    """Data Exchange. `more` maps other datasets to their values and units."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts(line_integrals)
        file["exchange/theta"] = angles
        if has_flats:
            file["exchange/data_white"] = np.full((2, *line_integrals.shape[1:]), FLAT, np.uint16)
        for name, (values, unit) in dict(more).items():
            file.create_dataset(name, data=values).attrs["units"] = unit
    return path


def small_sinogram(seed=0, off_the_middle=1.5):
    return projections([(0, 0, 0, 17, 0.01), *grains(seed, 6, count=8)], (4, 48), off_the_middle=off_the_middle)


def small_scan(path, seed=0, off_the_middle=1.5, **options):
    return write(path, small_sinogram(seed, off_the_middle), **options)
