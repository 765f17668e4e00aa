import numpy as np
import pytest

import dtomo
from dtomo import problems
from tests.support import relative

PROBLEMS = {
    "step": problems.gravity(step=True),
    "boundary": problems.boundary(rectangular=True),
    "spectrum": problems.spectrum(),
    "gauss": problems.spectrum(subspace="gauss"),
    "delta": problems.spectrum(subspace="delta"),
}


def error(p, **options):
    return relative(dtomo.solve(p.A, p.b, augment=p.augment, **options).x, p.x)


@pytest.mark.parametrize("level", [1e-3, pytest.param(1e-4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_keeps_the_gain_of_the_extra_vectors(name, level):
    draws = [PROBLEMS[name].with_noise(level, seed) for seed in range(5)]
    plain = np.median([error(p, method="lbas", noise_norm=p.noise_norm) for p in draws])
    assert np.median([error(p, method="hybrid-lbas", noise_norm=p.noise_norm) for p in draws]) < 1.5 * plain
    assert np.median([error(p, method="hybrid-lbas") for p in draws]) < 1.5 * plain


def test_it_penalises_only_the_krylov_coefficients(random):
    A = random.standard_normal((60, 20))
    W = random.standard_normal((20, 2))
    noise = 0.1 * random.standard_normal(60)
    b = A @ random.standard_normal(20) + noise
    plain = dtomo.solve(A, b, method="lbas", augment=W, stop=None, max_iterations=3).history["residual_norm"]
    level = 0.97 * plain[1]
    result = dtomo.solve(dtomo.matrix(A, block_rows=25), b, method="hybrid-lbas", augment=W, noise_norm=level)
    k = result.iterations
    alpha = result.history["tikhonov"][-1]
    assert alpha > 0

    V = np.linalg.qr(np.column_stack([np.linalg.matrix_power(A.T @ A, j) @ A.T @ b for j in range(k)]))[0]
    basis = np.hstack([V, W])
    stacked = np.vstack([A @ basis, alpha * np.eye(k, k + 2)])
    assert relative(result.x, basis @ np.linalg.lstsq(stacked, np.pad(b, (0, k)))[0]) < 1e-8
    assert np.linalg.norm(A @ result.x - b) == pytest.approx(level * np.sqrt(1 - (k + 2) / 60))
    assert (result.stop_reason, result.history["residual_norm"][-2] > 1.02 * level) == ("discrepancy", True)


@pytest.mark.parametrize("is_given", [True, False])
def test_going_on_changes_nothing_and_each_column_has_its_own_stop(is_given):
    draws = [PROBLEMS["step"].with_noise(level) for level in (1e-2, 1e-4)]
    A, W = draws[0].A, draws[0].augment
    levels = [p.noise_norm if is_given else None for p in draws]
    b = np.column_stack([p.b for p in draws])
    options = {"method": "hybrid-lbas", "augment": W}
    late = dtomo.solve(A, b, noise_norm=levels if is_given else None, stop=None, max_iterations=20, **options)
    for column, p in enumerate(draws):
        assert relative(late.x[:, column], dtomo.solve(A, p.b, noise_norm=levels[column], **options).x) < 1e-6


def test_redundant_extra_vectors_do_no_harm():
    p = PROBLEMS["step"].with_noise(1e-3)
    repeated = np.column_stack([p.augment, p.augment.sum(axis=1), np.zeros(100)])
    assert relative(dtomo.solve(p.A, p.b, method="hybrid-lbas", augment=repeated).x, p.x) < 0.03


@pytest.mark.parametrize("subspace", ["gauss", "delta"])
def test_a_spectrums_subspace_knows_where_the_lines_are_and_not_their_shape(subspace):
    lines = problems.spectrum().augment
    W = problems.spectrum(subspace=subspace).augment
    assert W.argmax(axis=0).tolist() == lines.argmax(axis=0).tolist()
    assert relative(W @ np.linalg.lstsq(W, lines)[0], lines) > 0.2
