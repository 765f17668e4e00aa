"""A fan's rays, sorted into parallel views, against the analytic projections along those rays."""

import numpy as np
import pytest

import dtomo
from dtomo.geometry.rebinning import Rebinning
from tests.support import ball_projections, relative

BALLS = [(9, -4, 0, 8, 1.0), (-10, 6, 0, 5, 2.0)]


@pytest.mark.parametrize("span", [360, 230])
def test_each_column_comes_from_the_view_that_measured_its_ray(random, span):
    angles = random.permutation(np.arange(0.0, span))
    fan = dtomo.ConeBeam(angles, (1, 91), source_to_axis=60, source_to_detector=120)
    fan_angles = fan.fan_angles_deg(np.arange(91) - 45)
    wanted = np.arange(0.0, span, 7)

    rebinning = Rebinning.of(angles, wanted, fan_angles, 360 if span == 360 else None)
    rebinned = rebinning.applied_to(ball_projections(BALLS, fan.vectors(), (1, 91)))[:, 0]

    theta = np.radians(wanted)[:, None]
    from_the_axis = 60 * np.sin(np.radians(fan_angles))
    exact = sum(
        2 * value * np.sqrt((radius**2 - (from_the_axis - x * np.cos(theta) - y * np.sin(theta)) ** 2).clip(0))
        for x, y, _, radius, value in BALLS
    )
    assert rebinning.is_measured.all() == (span == 360)
    assert relative(rebinned[rebinning.is_measured], exact[rebinning.is_measured]) < 0.02
