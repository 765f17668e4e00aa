import numpy as np
import pytest

import dtomo
from dtomo.estimation.statistics import harmonics, unexplained
from dtomo.scans.corrections.alignment import Alignment
from tests.scans.examples import TILTS, bead_series
from tests.scans.turning_bodies import BODY, FULL, HALF, WIDE, findings_in, measured, views_of


@pytest.mark.slow
def test_a_shaken_series_is_aligned(random):
    shaken, options = bead_series(random.uniform(-4, 4, (61, 2))), {"angles": TILTS, "stop": None, "max_iterations": 15}
    still, aligned = dtomo.reconstruct(bead_series(), **options), dtomo.reconstruct(shaken, align=True, **options)
    assert np.asarray(aligned.x).max() > 0.85 * np.asarray(still.x).max()
    assert np.asarray(dtomo.reconstruct(shaken, center=31.5, **options).x).max() < 0.75 * np.asarray(still.x).max()


def test_known_shifts_are_undone(random):
    shifts = random.integers(-4, 5, (len(TILTS), 2))
    frames = bead_series(shifts)
    scan = dtomo.open_scan(frames, angles=TILTS).with_corrections(Alignment(shifts))
    np.testing.assert_allclose(scan.sinogram, bead_series(), atol=1e-5)


def test_the_shifts_are_found_up_to_a_move_of_the_object(random):
    shifts = random.uniform(-4, 4, (len(TILTS), 2))
    scan = dtomo.open_scan(bead_series(shifts), angles=TILTS, align=True)
    error_down, error_across = (scan.correction(Alignment).shifts - shifts).T
    assert np.ptp(error_down) < 0.3
    # An object that is moved within its slices swings across the frames as a sine.
    radians = np.radians(TILTS)
    swings = np.stack([np.cos(radians), np.sin(radians)], axis=1)
    move = np.linalg.lstsq(swings, error_across, rcond=None)[0]
    assert abs(error_across - swings @ move).max() < 0.3


@pytest.mark.parametrize(("body", "size"), [(BODY, (0, 0.8)), (WIDE, (0, 0.8)), (BODY, (0.8, 0))])
def test_jitter_is_named(random, body, size):
    shaken = views_of(body, shifts=random.normal(0, size, (len(HALF), 2)))
    assert "--align" in findings_in(measured(shaken))["jitter"]["remedy"]


def test_a_jump_of_the_stage_is_named():
    shifts = np.outer(HALF > 100, [0, 3.0])
    assert "jitter" in findings_in(measured(views_of(shape=(2, 56), shifts=shifts)))


@pytest.mark.slow
@pytest.mark.parametrize(("body", "source", "tolerance"), [(BODY, None, 0.1), (WIDE, None, 0.45), (BODY, 150, 0.15)])
def test_the_object_is_not_moved(random, body, source, tolerance):
    off_the_axis = [(x + 4, y - 3, *rest) for x, y, *rest in body]
    shifts = np.zeros((len(FULL), 2))
    shifts[:, 1] = unexplained(random.normal(0, 1.2, len(FULL)), harmonics(FULL, 1))
    views = views_of(off_the_axis, FULL, (2, 64), off=2.4, shifts=shifts, source=source or 1e7)
    scan = measured(views, FULL, align=True, source_to_axis=source, source_to_detector=source)
    assert np.sqrt(np.mean((scan.correction(Alignment).shifts - shifts) ** 2)) < tolerance
    assert scan.correction(Alignment).axis == pytest.approx(31.5 + 2.4, abs=0.15)


@pytest.mark.slow
def test_an_uneven_beam_that_flickers_does_not_bend_the_object(random):
    rods = [(3 * x, 3 * y, 0, 2 * radius, 1e3, value / 2) for x, y, _, radius, _, value in BODY[1:]]
    shifts = np.zeros((len(HALF), 2))
    shifts[:, 1] = unexplained(random.normal(0, 1, len(HALF)), harmonics(HALF, 1))
    beam = 0.25 * np.exp(-(((np.arange(128) - 80) / 40) ** 2)) + random.normal(0, 0.08, (len(HALF), 1, 1))
    scan = measured(views_of(rods, shape=(1, 128), shifts=shifts) + beam, align=True)
    error = scan.correction(Alignment).shifts[:, 1] - shifts[:, 1]
    assert unexplained(error, harmonics(HALF, 5)).std() < 0.15
    # This beam rules out the moments, and the match can hardly tell slow shifts from deformed rods.
    # So the jitter's harmonics up to the fifth remain, which are 0.45 of a pixel in this draw.
    assert unexplained(error, harmonics(HALF, 1)).std() < 0.5
