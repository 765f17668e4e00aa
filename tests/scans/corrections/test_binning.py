import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, M, disc_sinogram


def test_cropping_and_binning_keep_the_geometry_in_step():
    b = np.repeat(disc_sinogram(M, columns=128, center=70), 5, axis=1)
    window = {"columns": "16:128", "rows": (1, 5), "bin": 2}
    scan = dtomo.open_scan(b, geometry=dtomo.ParallelBeam(HALF_TURN, (5, 128), center=70), **window)
    assert (scan.shape, scan.geometry.center, scan.geometry.pixel_size) == ((90, 2, 56), 26.75, 2)
    result = dtomo.reconstruct(b, angles="0:180", **window)
    assert result.center == pytest.approx(70, abs=0.2)
    assert np.asarray(result.x)[0, 29:33, 23:27].mean() == pytest.approx(0.02, rel=0.03)


def test_bins_are_means_and_a_partial_one_is_dropped():
    wanted = B[:, :4, 1:61].reshape(90, 1, 4, 15, 4).mean(axis=(2, 4))
    assert_reads(dtomo.open_scan(B, angles=HALF_TURN, columns="1:", bin=4), wanted, tolerance=1e-6)


def test_a_single_sinogram_is_binned_along_its_row():
    wanted = (B[:, :1, ::2] + B[:, :1, 1::2]) / 2
    assert_reads(dtomo.open_scan(B[:, 0], angles=HALF_TURN, bin=2), wanted, tolerance=1e-6)
