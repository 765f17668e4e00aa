import numpy as np
import pytest

import dtomo
from tests.scans.turning_bodies import FULL, HALF, TUBE, WIDE, findings_in, measured, views_of
from tests.support import relative

TWO_RODS = [(-10, 2, 0, 9, 1e3, 0.06), (11, -1, 0, 10, 1e3, 0.06)]


def hardened(paths):
    """Two energies, of which one is absorbed a third as much."""
    return -np.log(0.5 * np.exp(-1.5 * paths) + 0.5 * np.exp(-0.5 * paths))


@pytest.mark.parametrize(
    ("given", "square", "cube"), [(0.1, 0.1, 0), ([1, 0.1], 0.1, 0), (np.array([1, 0, -0.02]), 0, -0.02)]
)
def test_a_given_polynomial_is_applied(given, square, cube):
    p = views_of(shape=(1, 56))
    scan = dtomo.open_scan(p, angles=HALF, beam_hardening=given)
    np.testing.assert_allclose(scan.sinogram, p + square * p**2 + cube * p**3, atol=1e-5)


@pytest.mark.parametrize("given", ["yes", [0, 1, 0.1], [], [1, float("nan")]])
def test_what_is_no_polynomial_is_refused(given):
    with pytest.raises(dtomo.DtomoError, match="beam_hardening"):
        dtomo.open_scan(views_of(shape=(1, 56)), angles=HALF, beam_hardening=given)


@pytest.mark.parametrize("source", [None, 150])
def test_hardening_is_named_and_found(source):
    options = {"source_to_axis": source, "source_to_detector": source}
    paths = views_of(TWO_RODS, FULL, (2, 56), off=0.7, source=source or 1e7)
    assert list(findings_in(measured(hardened(paths), FULL, **options))) == ["beam-hardening"]
    assert not findings_in(measured(paths, FULL, **options))
    found = measured(hardened(paths), FULL, beam_hardening="auto", **options).sinogram
    assert relative(found, paths) < 0.25 * relative(hardened(paths), paths)


@pytest.mark.parametrize(("body", "cause"), [(TUBE, "alike from all sides"), (WIDE, "air at both sides")])
def test_a_scan_that_cannot_tell_is_an_error(body, cause):
    with pytest.raises(dtomo.DtomoError, match=cause):
        measured(hardened(views_of(body, shape=(2, 56))), beam_hardening="auto")
