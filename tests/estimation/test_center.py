import numpy as np
import pytest

import dtomo
from dtomo.estimation.center.parallel import find_axis
from tests.scans.turning_bodies import HALF, views_of
from tests.support import HALF_TURN, LUMPY, M, disc_sinogram, noisy


@pytest.mark.parametrize(
    ("angles", "center"),
    [
        (HALF_TURN, 80.25),
        (np.linspace(0, 180, 61), 50.6),
        (np.arange(0, 360, 3.0), 80.25),
        (np.arange(0, 360, 2.0), 12.4),
        (np.arange(-70, 71, 2.0), 60.3),
        (np.arange(200) * 111.246 % 180, 70.7),
        (np.arange(0, 270, 2.0) + 300, 58.1),
    ],
)
@pytest.mark.parametrize("level", [0, 0.03])
def test_the_axis_is_found(angles, center, level):
    result = dtomo.reconstruct(noisy(disc_sinogram(M, angles, 128, center), level), angles=angles, max_iterations=0)
    assert result.center == pytest.approx(center, abs=0.25)
    assert result.record["center_confidence"] > 0.5


def test_the_axis_of_an_object_wider_than_the_view():
    b = noisy(disc_sinogram([(0, 0, 80, 0.01), *LUMPY[1:], (30, -20, 9, 0.02)], center=35.4), 0.003)
    assert dtomo.reconstruct(b, angles="0:180", max_iterations=0).center == pytest.approx(35.4, abs=0.5)


def test_wrong_angles_draw_a_warning():
    b = noisy(disc_sinogram([(12, 6, 9, 0.02), (-9, -14, 5, 0.05)]), 0.003)
    right, wrong = (dtomo.reconstruct(b, angles=angles, center=31.5).notices for angles in ("0:180", "0:360"))
    assert any("--angles 0:180" in note for note in wrong)
    assert not any("Warning" in note for note in right)


@pytest.mark.parametrize("discs", [[(0, 0, 70, 0.008)], [(0, 0, 70, 0.008), (30, 10, 14, 0.008)]])
def test_stripes_do_not_attract_the_search(discs):
    angles = np.arange(0, 360, 6.0)
    clean = disc_sinogram(discs, angles, 200, 101.2).reshape(len(angles), 1, 200)
    for seed in range(20):
        random = np.random.default_rng(seed)
        axis = find_axis(clean + random.normal(0, 0.35, 200) + random.normal(0, 0.1, clean.shape), angles)
        assert abs(axis.column - 101.2) < 6
        assert abs(axis.column - 101.2) < 1 or axis.confidence < 0.5


def test_a_seam_between_views_that_have_moved_is_doubted():
    shifts = np.zeros((len(HALF), 2))
    shifts[-8:, 1] = 4
    axis = find_axis(views_of(shape=(1, 64), shifts=shifts), HALF)
    assert abs(axis.column - 31.5) > 1
    assert axis.confidence < 0.5


@pytest.mark.parametrize("views", [49, 97, 98])
def test_the_number_of_views_does_not_matter(views):
    angles = np.arange(views) * 180 / views
    assert find_axis(views_of(angles=angles, shape=(1, 64), off=3.2), angles).column == pytest.approx(34.7, abs=0.2)


def test_the_axis_is_no_surer_than_the_angles():
    b = noisy(disc_sinogram(LUMPY), 0.003)
    record = dtomo.reconstruct(b, angles="0:360", max_iterations=0).record
    assert record["findings"][0]["cause"].startswith("angle")
    assert record["center_confidence"] < 0.5


def test_broad_stripes_do_not_make_a_wrong_axis_look_sure():
    clean = views_of(shape=(1, 64), off=2.3)
    for place in range(8, 60, 3):
        axis = find_axis(clean + 0.5 * np.exp(-(((np.arange(64) - place) / 3) ** 2)), HALF)
        assert abs(axis.column - 33.8) < 1 or axis.confidence < 0.5
