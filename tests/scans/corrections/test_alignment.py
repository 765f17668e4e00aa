import numpy as np

import dtomo
from dtomo.scans.corrections.alignment import Alignment
from tests.scans.examples import TILTS, bead_series


def test_a_shaken_series_is_aligned(random):
    shaken, options = bead_series(random.uniform(-4, 4, (61, 2))), {"angles": TILTS, "stop": None, "max_iterations": 15}
    still, aligned = dtomo.reconstruct(bead_series(), **options), dtomo.reconstruct(shaken, align=True, **options)
    assert np.asarray(aligned.x).max() > 0.85 * np.asarray(still.x).max()
    assert np.asarray(dtomo.reconstruct(shaken, center=31.5, **options).x).max() < 0.75 * np.asarray(still.x).max()


def test_known_shifts_are_undone(random):
    shifts = random.integers(-4, 5, (len(TILTS), 2))
    frames = bead_series(shifts)
    Alignment(shifts).apply(frames, slice(None))
    np.testing.assert_allclose(frames, bead_series(), atol=1e-5)


def test_the_shifts_are_found_up_to_a_move_of_the_object(random):
    shifts = random.uniform(-4, 4, (len(TILTS), 2))
    scan = dtomo.open_scan(bead_series(shifts), angles=TILTS, align=True)
    error_down, error_across = (scan.alignment.shifts - shifts).T
    assert np.ptp(error_down) < 0.3
    # An object that is moved within its slices swings across the frames as a sine.
    radians = np.radians(TILTS)
    swings = np.stack([np.cos(radians), np.sin(radians)], axis=1)
    move = np.linalg.lstsq(swings, error_across, rcond=None)[0]
    assert abs(error_across - swings @ move).max() < 0.3
