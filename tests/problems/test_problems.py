"""The test problems against what is known of them in closed form."""

import numpy as np

import dtomo
from dtomo import problems
from tests.support import relative


def test_the_integral_equations_have_their_known_right_sides():
    s = (np.arange(400) + 0.5) / 400
    np.testing.assert_allclose(problems.deriv2(400).b, (s**3 - s) / 6, atol=1e-5)
    s = abs(12 * s - 6)
    np.testing.assert_allclose(
        problems.phillips(400).b,
        (6 - s) * (1 + np.cos(np.pi * s / 3) / 2) + 9 / (2 * np.pi) * np.sin(np.pi * s / 3),
        atol=1e-4,
    )


def test_the_phantom_and_its_exact_projections_agree():
    g = dtomo.ConeBeam(np.arange(0, 360, 40), (40, 64), source_to_axis=150, source_to_detector=300)
    assert (
        relative(
            dtomo.projector(g) @ problems.shepp_logan((40, 64, 64), supersampling=3),
            problems.shepp_logan_projections(g),
        )
        < 0.1
    )


def test_one_slice_of_the_phantom_is_the_flat_head():
    assert np.array_equal(
        problems.shepp_logan((1, 16, 16), supersampling=3)[0], problems.shepp_logan(16, supersampling=3)
    )


def test_seismic_rays_are_as_long_as_the_way_between_their_ends():
    p = problems.seismic(8, 2, 2, image=np.ones((8, 8)))
    np.testing.assert_allclose(p.b, np.hypot([8, 4, 8, 4], [2, 6, 2, 2]))
