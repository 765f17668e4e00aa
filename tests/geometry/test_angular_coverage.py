import numpy as np
import pytest

from dtomo.geometry import ConeBeam, ParallelBeam
from dtomo.geometry.coverage import arc, is_offset_axis, ray_weights

TURN = np.arange(0.0, 360, 2)


@pytest.mark.parametrize(
    ("angles", "begin", "span", "step"),
    [(TURN, 0, 360, 2), (np.arange(0.0, 720, 2), 0, 360, 2), (np.arange(-60.0, 61, 3), 298.5, 123, 3)],
)
def test_an_arc_reaches_half_a_step_beyond_its_ends(angles, begin, span, step):
    assert arc(angles) == pytest.approx((begin, span, step))


def test_an_offset_axis_needs_a_full_turn_and_an_outer_third():
    assert is_offset_axis(ParallelBeam(TURN, (1, 60), center=10))
    assert not is_offset_axis(ParallelBeam(TURN, (1, 60), center=25))
    assert not is_offset_axis(ParallelBeam(TURN[:90], (1, 60), center=10))


def test_a_repeated_view_splits_its_weight():
    weights = ray_weights(ParallelBeam([0, 45, 45, 90, 135], (1, 3)))
    np.testing.assert_allclose(np.degrees(weights[:, 0]), [45, 22.5, 22.5, 45, 45])


@pytest.mark.parametrize("last", [230, 360])
def test_the_central_column_of_a_fan_adds_up_to_half_a_turn(last):
    fan = ConeBeam(np.arange(0, last, 2), (1, 61), source_to_axis=100, source_to_detector=200)
    assert ray_weights(fan)[:, 30].sum() == pytest.approx(np.pi)


def test_columns_without_a_mirror_keep_the_whole_weight():
    weights = np.degrees(ray_weights(ParallelBeam(TURN, (1, 60), center=10)))
    np.testing.assert_allclose(weights[:, 21:], 2)
    np.testing.assert_allclose(weights[:, :21] + weights[:, 20::-1], 2)
