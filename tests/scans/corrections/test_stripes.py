import numpy as np
import pytest

import dtomo
from dtomo.scans.corrections.stripes import remove_stripes
from tests.scans.examples import assert_reads
from tests.scans.turning_bodies import BODY, HALF, TUBE, findings_in, measured, views_of
from tests.support import HALF_TURN, LUMPY, disc_sinogram, relative


@pytest.mark.parametrize(("size", "share"), [(0.1, 0.08), (0.02, 1)])
def test_stripes_go(random, size, share):
    b = disc_sinogram([(x * 3, y * 3, r * 3, v / 3) for x, y, r, v in LUMPY], columns=192)
    striped = b + random.normal(0, size, 192) * (random.random(192) < share)
    assert relative(dtomo.open_scan(striped, angles="0:180", remove_rings=True).sinogram, b) < 0.7 * relative(
        striped, b
    )


def test_an_offset_is_taken_off_and_a_column_that_flickers_is_replaced(random):
    clean = np.linspace(1, 2, 90)[:, None, None] + random.normal(0, 0.001, (90, 1, 96))
    striped = clean.copy()
    striped[..., 20] += 0.3
    striped[..., 60] += random.normal(0, 0.3, (90, 1))
    assert_reads(dtomo.open_scan(striped, angles=HALF_TURN, remove_rings=True), clean, tolerance=0.01)


def large(body):
    return views_of([(3 * x, 3 * y, z, 3 * r, h, v / 3) for x, y, z, r, h, v in body], HALF, (1, 192), off=4.3)


@pytest.mark.parametrize("body", [BODY, TUBE])
@pytest.mark.parametrize(
    "stripe", [lambda column: abs(column - 130) < 8, lambda column: np.exp(-((column - 13) ** 2) / 8)]
)
def test_broad_stripes_go(body, stripe):
    offsets = 0.08 * stripe(np.arange(192))
    plain, striped = (measured(large(body) + by, remove_rings=True).sinogram.compute() for by in (0, offsets))
    assert np.linalg.norm((striped - plain).mean(axis=0)) < 0.35 * np.linalg.norm(offsets)


def test_a_tube_and_a_pin_on_the_axis_are_no_stripes():
    assert relative(measured(large(TUBE), dose=1e6, remove_rings=True).sinogram, large(TUBE)) < 0.015
    assert not findings_in(measured(large(TUBE)))


def test_stripes_are_named_unless_they_are_removed():
    striped = large(BODY)
    striped[..., [70, 120]] += 0.2
    assert findings_in(measured(striped))["stripes"]["columns"] == [70, 120]
    assert "stripes" not in findings_in(measured(striped, remove_rings=True))


def test_the_layers_of_a_round_object_stay_and_a_stripe_among_them_goes(random):
    angles = np.arange(0, 360, 4.0)
    layers = [(0.2, 0.1, radius, 0.012 * (-1) ** number) for number, radius in enumerate(range(41, 4, -3))]
    exact = disc_sinogram(layers, angles, 96, 49.8).reshape(90, 1, 96)
    striped = exact + random.normal(0, 0.005, exact.shape) + 0.3 * (np.arange(96) == 30)
    cleaned = dtomo.open_scan(striped, angles=angles, remove_rings=True).sinogram.compute()
    left = (cleaned - exact).mean(axis=(0, 1))
    assert abs(left).max() < 0.25 * 0.3
    assert left.std() < 0.012
    assert not findings_in(measured(exact, angles))


def test_blank_views_have_no_part_in_the_search_for_stripes(random):
    views = disc_sinogram(LUMPY) + random.normal(0, 0.005, (90, 1, 64)) + 0.1 * (np.arange(64) % 13 == 5)
    is_blank = np.arange(90) % 5 < 3
    with_blanks = remove_stripes(views * ~is_blank[:, None, None], None)
    np.testing.assert_array_equal(with_blanks[~is_blank], remove_stripes(views[~is_blank], None))
    assert not with_blanks[is_blank].any()
