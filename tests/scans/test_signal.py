import numpy as np
import pytest

import dtomo
from tests.scans.examples import B, assert_reads
from tests.support import HALF_TURN, M, counts_of, disc_sinogram, relative


@pytest.mark.parametrize(
    ("values", "signal"),
    [(counts_of(B, dark=0), "counts"), (np.exp(-B), "transmission"), (B, "line-integrals"), (-B, "line-integrals")],
)
def test_without_flats_the_values_tell_what_they_are(tmp_path, values, signal):
    np.save(tmp_path / "scan.npy", values)
    scan = dtomo.open_scan(tmp_path / "scan.npy", angles="0:180")
    assert scan.signal == signal
    assert relative(abs(scan.sinogram.compute()), abs(B)) < 0.01


def test_values_that_do_not_tell_get_a_message(tmp_path, random):
    np.save(tmp_path / "scan.npy", random.normal(1000, 50, B.shape))
    with pytest.raises(dtomo.DtomoError, match="--signal"):
        dtomo.open_scan(tmp_path / "scan.npy", angles="0:180")


def test_signed_counts_begin_at_the_lowest_value_of_their_type():
    unsigned = counts_of(disc_sinogram(M), flat=30_000, dark=0)
    signed = (unsigned.astype(int) - 32_768).astype(np.int16)
    assert_reads(dtomo.open_scan(signed, angles=HALF_TURN), disc_sinogram(M))


def test_a_dark_field_detectors_background_is_taken_off_unless_the_signal_is_given():
    mass = np.round(1000 * disc_sinogram(M)).astype(np.uint16)
    assert_reads(dtomo.open_scan(mass + 300, angles=HALF_TURN), mass)
    assert_reads(dtomo.open_scan(mass + 300, angles=HALF_TURN, signal="line-integrals"), mass + 300)
