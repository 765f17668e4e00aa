import numpy as np

from dtomo.kernels.logarithm import minus_log


def test_it_is_numpys_to_rounding(random):
    values = np.exp(np.append(random.uniform(-80, 80, 10_000), random.normal(0, 1e-3, 1000))).astype(np.float32)
    np.testing.assert_allclose(minus_log(values.copy()), -np.log(values.astype(float)), rtol=3e-7)


def test_what_has_no_logarithm_gives_nan():
    assert np.isnan(minus_log(np.array([0, -1, np.inf, np.nan], np.float32))).all()
