import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import dtomo
from dtomo import analysis, problems
from tests.support import relative

RANDOM = np.random.default_rng(2)
A = RANDOM.standard_normal((9, 9))
B = RANDOM.standard_normal(9)


def test_steepest_descent_takes_the_best_step_along_each_gradient():
    x = np.zeros(9)
    for found in analysis.iterates(A, B, 6, method="steepest-descent"):
        gradient = A.T @ (B - A @ x)
        x = x + np.linalg.lstsq((A @ gradient)[:, None], B - A @ x)[0] * gradient
        assert relative(found, x) < 1e-12
    result = dtomo.solve(A[:, :3], B, method="steepest")
    assert result.stop_reason == "converged"
    assert relative(result.x, np.linalg.lstsq(A[:, :3], B)[0]) < 1e-10


def test_kaczmarz_row_by_row():
    matrix = A * (np.arange(9) != 4)[:, None]  # a row of zeros is skipped
    path = analysis.row_iterates(matrix, B, 2, relaxation=0.8)
    x = np.zeros(9)
    for step, found in enumerate(path):
        row = matrix[[step % 9]]
        x = x + 0.8 * np.linalg.pinv(row) @ (B[step % 9] - row @ x)
        assert relative(found, x) < 1e-12
    assert relative(path[8::9], analysis.iterates(matrix, B, 2, method="art", relaxation=0.8)) < 1e-12


@pytest.mark.parametrize(("method", "M", "v"), [("cgls", A.T @ A, A.T @ B), ("gmres", A, B), ("rrgmres", A, A @ B)])
def test_the_krylov_basis_is_that_of_gram_and_schmidt(method, M, v):
    wanted = np.linalg.qr(np.column_stack([np.linalg.matrix_power(M, j) @ v for j in range(4)]))[0]
    basis = analysis.krylov_basis(aslinearoperator(A), B, 4, method=method)
    np.testing.assert_allclose(abs(basis.T @ wanted), np.eye(4), atol=1e-10)


def test_a_krylov_subspace_that_has_ended_is_named():
    with pytest.raises(dtomo.DtomoError, match="only 1 dimensions"):
        analysis.krylov_basis(np.eye(4), np.ones(4), 2)


def test_a_black_box_is_analysed_like_its_matrix():
    matrix, b, x = problems.phillips(16).with_noise(0.01)
    box = aslinearoperator(matrix)
    assert relative(analysis.iterates(box, b, 4), analysis.iterates(matrix, b, 4)) < 1e-10
    assert relative(analysis.error_split(box, b, x, 4)["noise"], analysis.error_split(matrix, b, x, 4)["noise"]) < 1e-8
    with pytest.raises(dtomo.DtomoError, match="needs the entries"):
        analysis.iterates(box, b, 4, method="art")


@pytest.mark.parametrize(("n", "rays"), [(32, None), (33, 50)])
def test_fbp_inverts_the_parallel_beam_problem(n, rays):
    y, x = np.mgrid[:n, :n]
    blob = np.exp(-((x - 20) ** 2 + 2 * (y - 11) ** 2) / 30)  # which no flip or turn leaves as it is
    p = problems.parallel_beam(n, np.arange(0, 180, 3), rays, image=blob)
    assert relative(dtomo.solve(p.A, p.b, method="fbp").x, blob) < 0.08
    assert relative(dtomo.solve(p.A, np.column_stack([p.b, -p.b]), method="fbp").x[..., 1], -blob) < 0.08
    assert relative(dtomo.solve(p.A, p.b, x0="fbp", stop=None, max_iterations=1).x, blob) < 0.08


@pytest.mark.filterwarnings("ignore:The chains", "ignore:The noise")
def test_the_median_and_the_chain_of_the_ratio():
    p = problems.deblurring(16, dimensions=1, boundary="periodic").with_noise(0.02)
    options = {"samples": 44, "boundary": "periodic"}
    both = dtomo.sample(p.A, p.b, keep_draws=True, **options)
    np.testing.assert_allclose(both.median, np.median(both.draws, axis=0))
    np.testing.assert_allclose(both.precision_ratio * both.chains["noise_precision"], both.chains["prior_precision"])
    one = dtomo.sample(p.A, p.b, noise_precision=50.0, **options)
    np.testing.assert_allclose(one.precision_ratio, one.chains["prior_precision"] / 50)
    assert dtomo.sample(p.A, p.b, noise_precision=50.0, prior_precision=2.0, **options).precision_ratio is None


def test_the_median_of_skewed_samples_comes_from_their_moments():
    options = {"samples": 256, "noise_precision": 1.0, "prior_precision": 0.01, "nonnegative": True}
    kept = dtomo.sample(np.eye(6), np.full(6, 0.3), keep_draws=True, **options)
    estimated = dtomo.sample(np.eye(6), np.full(6, 0.3), **options)
    assert relative(estimated.median, kept.median) < 0.7 * relative(estimated.mean, kept.median)
