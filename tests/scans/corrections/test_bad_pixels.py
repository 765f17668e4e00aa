import numpy as np

import dtomo


def test_bad_counts_are_repaired_and_counted():
    counts, flat = np.full((90, 1, 16), 600, np.uint16), np.full((1, 16), 1100, np.uint16)
    counts[0, 0, [3, 5, 7]], flat[0, 9] = (100, 90, 0), 100
    scan = dtomo.open_scan(counts, angles="0:180", flats=flat, darks=100)
    np.testing.assert_allclose(scan.sinogram, 0.6931, atol=1e-4)
    result = dtomo.reconstruct(scan, max_iterations=3)
    assert result.record["repaired_pixels"] == 3 + 90
    assert np.isfinite(result.x).all()


def test_a_photon_counters_masked_pixels_are_dead():
    counts, flat = np.full((90, 1, 16), 500, np.uint32), np.full((1, 16), 1000, np.uint32)
    counts[..., 5:7] = flat[:, 5:7] = 2**32 - 1
    np.testing.assert_allclose(dtomo.open_scan(counts, angles="0:180", flats=flat).sinogram, np.log(2), atol=1e-6)


def test_bad_values_are_interpolated_along_their_row():
    values = np.tile(np.arange(8.0), (2, 2, 1))
    wanted = values.copy()
    values[0, 0, 2:5] = np.nan, np.inf, -np.inf
    values[0, 1, 7] = np.nan
    wanted[0, 1, 7] = 6  # at a side, the nearest good value
    values[1, 1] = np.nan
    wanted[1, 1] = 0  # with nothing to go by, air
    np.testing.assert_array_equal(dtomo.open_scan(values, angles=[0, 90]).sinogram, wanted)
