"""The singular-value views, and what the lecture on algebraic methods concludes from its examples."""

import numpy as np
import pytest

import dtomo
from dtomo import analysis, problems
from tests.support import relative

FAN = problems.fan_beam(24, np.arange(10, 190, 10), 32).with_noise(0.05)


def errors(p, count, **options):
    return np.linalg.norm(analysis.iterates(p.A, p.b, count, **options) - p.x.ravel(), axis=1) / np.linalg.norm(p.x)


def test_landwebers_filter_factors_equal_the_formula():
    p = problems.deriv2(32).with_noise(0.01)
    values, _ = analysis.picard(p.A, p.b)
    x = dtomo.solve(p.A, p.b, method="landweber", relaxation=50, stop=None, max_iterations=20).x
    np.testing.assert_allclose(analysis.filter_factors(p.A, p.b, x), 1 - (1 - 50 * values**2) ** 20, atol=1e-9)


def test_tsvd_and_other_bases():
    A, b, x = problems.phillips(40).with_noise(0.001)
    values = np.linalg.svd(A)[1]
    np.testing.assert_allclose(
        analysis.tsvd(A, b, 9), np.linalg.pinv(A, rcond=values[8:10].mean() / values[0]) @ b, atol=1e-10
    )
    cosines = analysis.dct_basis(40, 14)
    np.testing.assert_allclose(cosines[:, 3], np.cos(3 * np.pi * (np.arange(40) + 0.5) / 40) / np.sqrt(20), atol=1e-12)
    assert relative(analysis.solve_in_basis(A, b, cosines[:, ::2]), x) < 0.05


def test_the_iteration_error_falls_and_the_noise_error_grows():
    split = analysis.error_split(FAN.A, FAN.b, FAN.x, 300, method="landweber", relaxation="auto")
    assert (np.diff(split["iteration"]) < 0).all()
    assert (np.diff(split["noise"][::2]) > 0).all()
    assert 0 < split["total"].argmin() < 299


def test_the_two_by_two_puzzle_has_a_line_of_solutions():
    A, b = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [1, 1, 0, 0], [0, 0, 1, 1]]), [3, 7, 4, 6]
    for method in ("kaczmarz", "cimmino", "cgls"):
        np.testing.assert_allclose(dtomo.solve(A, b, method=method).x, [1, 3, 2, 4], atol=1e-9)
    corner = dtomo.solve(A, b, method="kaczmarz", x0=[-9, 9, 9, -9], bounds=(0, None)).x
    np.testing.assert_allclose(A @ corner, b)
    assert corner.min() >= 0
    assert corner[0] < 1


def test_all_three_relaxations_give_fast_semi_convergence():
    trained = analysis.train_relaxation(FAN.A, FAN.b, FAN.x, method="cimmino")
    curves = {
        step: errors(FAN, 20, method="cimmino", relaxation=step) for step in (trained, "psi2", "line", trained / 10)
    }
    assert all(curves[step][-1] < 0.85 * curves[trained / 10][-1] for step in (trained, "psi2", "line"))
    assert curves["line"][-1] < 1.1 * curves[trained][-1]


def test_a_trained_tau_stops_random_kaczmarz_near_its_best():
    options = {"method": "kaczmarz", "order": "random", "relaxation": 1.5}
    tau = analysis.train_tau(FAN.A, FAN.x, FAN.noise_norm, iterations=20, **options)
    result = dtomo.solve(
        FAN.A, FAN.b, stop="discrepancy", tau=tau, noise_norm=FAN.noise_norm, max_iterations=20, **options
    )
    assert result.stop_reason == "discrepancy"
    assert relative(result.x, FAN.x) < 1.2 * errors(FAN, 20, **options).min()


@pytest.mark.parametrize(
    ("image", "winner"), [(problems.smooth_image(64), "cgls"), (problems.binary_image(64), "kaczmarz")]
)
def test_cgls_suits_a_smooth_image_and_art_a_binary_one(image, winner):
    p = problems.parallel_beam(64, np.arange(0, 180, 9), image=image).with_noise(0.02)
    best = {
        "kaczmarz": errors(p, 20, method="kaczmarz", relaxation=0.25, bounds=(0, None)).min(),
        "cimmino": errors(p, 20, method="cimmino", relaxation="psi2", bounds=(0, None)).min(),
        "cgls": min(relative(x.clip(0), image) for x in analysis.iterates(p.A, p.b, 20)),
    }
    assert min(best, key=best.get) == winner, best
