"""`pitch` and `laminography`, against the exact shadows of balls."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dtomo
from tests.support import ball_projections, ball_volume, cone_vectors, relative

CONE = {"source_to_axis": 100.0, "source_to_detector": 200.0, "pixel_size": 2.0}
COLUMNS = 32
AXIS = 17.6
TURN = np.arange(60) * 6.0
FOUR_TURNS = np.arange(240) * 6.0
PITCH = 10.0
_PLACES = np.random.default_rng(0).uniform(-6, 6, (9, 2))
COLUMN_OF_BALLS = [(x, y, 3.5 * (k - 4), 4.0, 0.05) for k, (x, y) in enumerate(_PLACES)]
LAYER_OF_BALLS = [(1.4 * x, 1.4 * y, k % 3 - 1, 2.5, 0.08) for k, (x, y) in enumerate(_PLACES)]


def counts(balls, vectors, rows, cone=True):
    return np.random.default_rng(1).poisson(2e4 * np.exp(-ball_projections(balls, vectors, (rows, COLUMNS), cone)))


def circle(angles):
    return cone_vectors(angles, 100.0, 200.0, 2.0, sideways=15.5 - AXIS)


def helix(angles=FOUR_TURNS):
    vectors = circle(angles)
    vectors[:, [2, 5]] += PITCH * (angles - angles.mean())[:, None] / 360
    return vectors


def tipped(cone):
    """The instrument, tipped by 30° about its x axis, goes round z."""
    standing = circle([0.0]).reshape(4, 3)
    if not cone:
        standing = np.array([[0, 1, 0], [15.5 - AXIS, 0, 0], [1, 0, 0], [0, 0, 1.0]])
    return np.array([Rotation.from_euler("xz", [-30, angle], degrees=True).apply(standing).ravel() for angle in TURN])


def error_of(result, balls):
    return relative(np.asarray(result.x), ball_volume(balls, result.x.shape))


def causes(result):
    return [finding["cause"] for finding in result.record["findings"]]


@pytest.mark.parametrize("method", ["cgls", "tv"])
@pytest.mark.slow
def test_a_helix_is_about_as_good_as_a_circle_of_the_same_dose(method):
    of_a_helix = counts(COLUMN_OF_BALLS, helix(), 12)
    helical = dtomo.reconstruct(of_a_helix, flats=2e4, angles=FOUR_TURNS % 360, pitch=PITCH, method=method, **CONE)
    angles = np.arange(72) * 5.0  # each slice of the helix is in so many views
    circular = dtomo.reconstruct(
        counts(COLUMN_OF_BALLS, circle(angles), 42), flats=2e4, angles=angles, method=method, **CONE
    )
    assert helical.x.shape == (42, 32, 32)
    assert abs(helical.center - AXIS) < 0.1
    assert not causes(helical)
    assert error_of(helical, COLUMN_OF_BALLS) < 1.3 * error_of(circular, COLUMN_OF_BALLS)


@pytest.mark.slow
def test_the_data_settle_the_sign_of_the_pitch_and_the_direction():
    data = counts(COLUMN_OF_BALLS, helix(), 12)
    right = dtomo.reconstruct(data, flats=2e4, angles=FOUR_TURNS, pitch=PITCH, **CONE)
    mended = dtomo.reconstruct(data, flats=2e4, angles=-FOUR_TURNS, pitch=-PITCH, **CONE)
    assert (causes(mended), mended.record["direction"]) == (["header-sign"], "reversed")
    assert relative(np.asarray(mended.x), np.asarray(right.x)) < 0.02


@pytest.mark.parametrize("cone", [False, True])
@pytest.mark.slow
def test_laminography_is_as_good_as_with_the_exact_vectors(cone):
    data = counts(LAYER_OF_BALLS, tipped(cone), 24, cone)
    exact = dtomo.VectorGeometry(tipped(cone), (24, COLUMNS), beam="cone" if cone else "parallel")
    by_hand = dtomo.reconstruct(data, flats=2e4, geometry=exact)
    options = {"flats": 2e4, "angles": TURN, "laminography": 30, **(CONE if cone else {})}
    found = dtomo.reconstruct(data, **options)
    assert abs(found.center - AXIS) < 0.1
    assert not causes(found)
    assert error_of(found, LAYER_OF_BALLS) < 1.01 * error_of(by_hand, LAYER_OF_BALLS)
    with pytest.warns(UserWarning, match=r"Give --center 17\.[56]"):
        wrong = dtomo.reconstruct(data, center=AXIS - 2, max_iterations=1, **options)
    assert (wrong.center, causes(wrong)) == (pytest.approx(AXIS - 2), ["axis"])


@pytest.mark.slow
def test_a_preview_shows_a_slice_and_the_sharpest_is_at_the_axis():
    data = counts(COLUMN_OF_BALLS, helix(), 12)
    options = {"flats": 2e4, "angles": FOUR_TURNS, "pitch": PITCH, **CONE}
    seen = dtomo.preview(data, **options)
    slices = ball_volume(COLUMN_OF_BALLS, (84, 64, 64), 0.5).reshape(84, 32, 2, 32, 2).mean(axis=(2, 4))
    assert list(seen.images) == ["cgls", "tv"]
    assert all(min(relative(image, each) for each in slices[20:-20]) < 0.25 for image in seen.images.values())
    varied = dtomo.preview(data, vary="center", **options)
    assert abs(max(varied.images, key=lambda center: varied.images[center].var()) - AXIS) < 0.1


def test_a_long_helix_is_cut_by_its_views():
    def task_bytes(turns):
        vectors = helix(np.arange(60 * turns) * 6.0)
        A = dtomo.projector(
            dtomo.VectorGeometry(vectors, (12, COLUMNS)), volume_shape=(10 * turns, 32, 32), block_slices=16
        )
        return A, A.task_bytes + A.range.block_nbytes

    (A, of_a_short_one), (_, of_a_long_one) = task_bytes(8), task_bytes(80)
    assert of_a_long_one < 1.2 * of_a_short_one
    in_one_block = dtomo.projector(A.geometry, volume_shape=A.volume_shape, block_slices=80)
    x = ball_volume(COLUMN_OF_BALLS, A.volume_shape)
    np.testing.assert_allclose(A @ x, in_one_block @ x, atol=1e-5)
    np.testing.assert_allclose(A.T @ (A @ x), in_one_block.T @ (A @ x), atol=1e-2)


def test_a_path_that_cannot_be_is_named():
    data = counts(COLUMN_OF_BALLS, helix(TURN), 4)
    for options, message in (
        ({"laminography": 90}, "between -90 and 90"),
        ({"pitch": np.nan}, "a length"),
        ({"pitch": 1, "laminography": 30}, "not both"),
        ({"pitch": 1, "method": "fbp"}, "cgls"),
    ):
        with pytest.raises(dtomo.DtomoError, match=message):
            dtomo.reconstruct(data, flats=2e4, angles=TURN, **CONE, **options)
    steep = dtomo.reconstruct(data, flats=2e4, angles=TURN, pitch=PITCH, center=AXIS, max_iterations=1, **CONE)
    assert "steep-helix" in causes(steep)


@pytest.mark.slow
def test_the_command_previews_laminography(call):
    np.save("plate.npy", ball_projections(LAYER_OF_BALLS, tipped(False), (24, COLUMNS), cone=False))
    status, output, _ = call("preview", "plate.npy", "--angles", "0:360", "--laminography", "30")
    assert not status
    assert re.search(r"column 17\.[56].*Default.*TV.*--laminography 30", output, re.DOTALL)
