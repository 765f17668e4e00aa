"""A single fan-beam slice, which has kernels of its own."""

import numpy as np
import pytest

import dtomo
from tests.support import ball_projections, ball_volume, relative

BALLS = [(0, 0, 0, 14, 1.0), (6, -4, 0, 5, 0.5)]
ANGLES = {
    "quarter turns": np.arange(48) * 7.5 + 1,
    "a repeated view": np.arange(49) * 7.5,
    "backwards, with gaps": -np.delete(np.arange(48), [3, 4, 17]) * 7.5,
    "uneven": np.random.default_rng(0).uniform(0, 360, 41),
}


def fan(angles):
    return dtomo.ConeBeam(angles, (1, 53), source_to_axis=60, source_to_detector=90, pixel_size=1.5, center=24.3)


@pytest.mark.parametrize("shape", [(1, 40, 40), (1, 41, 41), (1, 37, 44)], ids=str)
@pytest.mark.parametrize("name", ANGLES)
def test_it_equals_the_model_for_any_geometry(name, shape, random):
    geometry = fan(ANGLES[name])
    A = dtomo.projector(geometry, volume_shape=shape, voxel_size=1)
    general = dtomo.projector(dtomo.VectorGeometry(geometry.vectors(), (1, 53)), volume_shape=shape, voxel_size=1)
    x = random.random((*shape, 2))
    y = random.random((*geometry.shape, 2))
    assert relative(A @ x, general @ x) < 1e-5
    assert relative(A.T @ y, general.T @ y) < 1e-5


def test_it_gives_the_chords_of_discs():
    geometry = fan(ANGLES["quarter turns"])
    found = dtomo.projector(geometry, volume_shape=(1, 40, 40), voxel_size=1) @ ball_volume(BALLS, (1, 40, 40))
    assert relative(found, ball_projections(BALLS, geometry.vectors(), (1, 53))) < 0.02
