import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import dtomo
from dtomo import problems
from tests.support import LUMPY, disc_image, disc_sinogram, geometry_of, relative

RANDOM = np.random.default_rng(0)
TALL, SQUARE = RANDOM.standard_normal((40, 24)), RANDOM.standard_normal((24, 24)) + 4 * np.eye(24)
SYMMETRIC, W = SQUARE @ SQUARE.T / 10 + np.eye(24), RANDOM.standard_normal((24, 2))
DISCS = disc_sinogram(LUMPY)
CUTS = [{}, {"block_rows": 7, "block_columns": 10}]


def run(A, b, method, count, **options):
    return dtomo.solve(A, b, method=method, stop=None, max_iterations=count, **options)


def krylov(matrix, start, k):
    basis = start[:, None] / np.linalg.norm(start)
    for _ in range(k - 1):
        basis = np.linalg.qr(np.column_stack([basis, matrix @ basis[:, -1]]))[0]
    return basis


def subspace(method, A, b, k, augmented):
    P = (
        np.eye(len(A)) - A @ W @ np.linalg.pinv(A @ W)
        if augmented and method in ("gmres", "rrgmres")
        else np.eye(len(A))
    )
    if method in ("gmres", "rrgmres", "r3gmres", "mr2"):
        basis = krylov(P @ A, P @ b if method == "gmres" else P @ A @ P @ b, k)
    else:
        basis = krylov(A.T @ A, A.T @ b, k)
    return scipy.linalg.orth(np.column_stack([W, basis])) if augmented else basis


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize(
    ("method", "A", "augmented"),
    [("cgls", TALL, False), ("lsqr", TALL, False), ("mr2", SYMMETRIC - 2 * np.eye(24), False)]
    + [
        (method, TALL if method == "lbas" else SQUARE, augmented)
        for method in ("lbas", "gmres", "rrgmres", "r3gmres")
        for augmented in (False, True)
    ],
)
def test_iterates_have_the_least_residual_in_their_subspace(method, A, augmented, cut):
    b = np.cos(np.arange(len(A)))
    for k in (1, 6):
        basis = subspace(method, A, b, k, augmented)
        wanted = basis @ np.linalg.lstsq(A @ basis, b)[0]
        result = run(dtomo.matrix(A, **cut), b, method, k, **({"augment": W} if augmented else {}))
        assert relative(result.x, wanted) < 1e-8
        assert result.history["residual_norm"][-1] == pytest.approx(np.linalg.norm(b - A @ wanted))


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize(
    "preconditioner", [None, "jacobi", np.linalg.inv(np.triu(np.tril(SYMMETRIC, 1), -1) + 3 * np.eye(24))]
)
def test_cg_has_the_least_error_in_the_a_norm(preconditioner, cut):
    b = np.cos(np.arange(24))
    P = (
        np.eye(24)
        if preconditioner is None
        else np.diag(1 / np.diag(SYMMETRIC))
        if isinstance(preconditioner, str)
        else preconditioner
    )
    basis = krylov(P @ SYMMETRIC, P @ b, 5)
    wanted = basis @ np.linalg.solve(basis.T @ SYMMETRIC @ basis, basis.T @ b)
    assert relative(run(dtomo.matrix(SYMMETRIC, **cut), b, "cg", 5, preconditioner=preconditioner).x, wanted) < 1e-8


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("method", ["hybrid-lsqr", "hybrid-lbas"])
def test_a_hybrid_solves_the_projected_tikhonov_problem(method, cut):
    b, augmented = np.cos(np.arange(40)), method == "hybrid-lbas"
    basis = subspace(method, TALL, b, 5, augmented)
    wanted = basis @ np.linalg.solve(basis.T @ TALL.T @ TALL @ basis + 4 * np.eye(basis.shape[1]), basis.T @ TALL.T @ b)
    assert (
        relative(run(dtomo.matrix(TALL, **cut), b, method, 5, tikhonov=2.0, augment=W if augmented else None).x, wanted)
        < 1e-8
    )


def test_lsqr_agrees_with_scipy():
    b = np.cos(np.arange(40))
    assert relative(run(TALL, b, "lsqr", 9).x, scipy.sparse.linalg.lsqr(TALL, b, atol=0, btol=0, iter_lim=9)[0]) < 1e-10


@pytest.mark.parametrize("method", ["cgls", "lsqr", "cg", "mr2", "gmres", "rrgmres", "r3gmres", "lbas"])
def test_a_run_ends_converged_from_any_start(method):
    x = np.sin(np.arange(24))
    for x0 in (None, np.ones(24), x):
        result = dtomo.solve(SYMMETRIC, SYMMETRIC @ x, method=method, x0=x0, stop=None, max_iterations=5000)
        assert (result.stop_reason, result.iterations < 100) == ("converged", True)
        assert relative(result.x, x) < 1e-10
    assert not dtomo.solve(SYMMETRIC, 0 * x, method=method).x.any()


@pytest.mark.parametrize("method", ["lbas", "gmres", "r3gmres"])
def test_a_redundant_w_does_no_harm(method):
    b = np.cos(np.arange(24))
    repeated = np.column_stack([W, W @ [1, 2], np.zeros(24)])
    assert relative(run(SQUARE, b, method, 5, augment=repeated).x, run(SQUARE, b, method, 5, augment=W).x) < 1e-8
    if method != "gmres":
        inside = SQUARE.T @ b if method == "lbas" else SQUARE @ b
        assert relative(run(SQUARE, b, method, 5, augment=inside).x, run(SQUARE, b, method, 5).x) < 1e-8


def best_error(problem, level, method, count=30, **options):
    draws = (problem.with_noise(level, seed) for seed in range(10))
    return np.median([run(p.A, p.b, method, count, truth=p.x, **options).history["error"].min() for p in draws])


@pytest.mark.parametrize(
    ("problem", "level", "gain"),
    [
        (problems.deriv2(32, solution="exponential"), 1e-5, 10),
        (problems.gravity(100, step=True), 1e-3, 4),
        (problems.boundary(), 1e-3, 2),
        (problems.boundary(rectangular=True), 1e-3, 2),
        (problems.spectrum(), 1e-5, 2),
    ],
)
@pytest.mark.slow
def test_the_right_extra_vectors_beat_cgls(problem, level, gain):
    assert gain * best_error(problem, level, "lbas", 15, augment=problem.augment) < best_error(
        problem, level, "cgls", 100
    )


@pytest.mark.parametrize(
    ("make", "level"),
    [
        (lambda: problems.parallel_beam(32, np.arange(0, 180, 4)), 0.03),
        (lambda: problems.parallel_beam(32, np.arange(180)), 0.05),
        (lambda: problems.deriv2(64), 0.001),
        (lambda: problems.fan_beam(24, np.arange(10, 190, 10), 32), 0.05),
        (lambda: problems.deblurring(32), 0.02),
        (lambda: problems.deriv2(64), 0.01),
        (lambda: problems.Problem(dtomo.projector(geometry_of(DISCS)), DISCS, disc_image(LUMPY)), 0.02),
    ],
)
@pytest.mark.slow
def test_hybrids_do_not_rise_again(make, level):
    p = make().with_noise(level)
    errors = run(p.A, p.b, "cgls", 80, truth=p.x).history["error"]
    for method, W in (("hybrid-lsqr", None), ("hybrid-lbas", np.ones(p.x.size))):
        late = run(p.A, p.b, method, 3 * (errors.argmin() + 1), augment=W)
        assert relative(late.x, p.x) < 1.15 * errors.min()


@pytest.mark.parametrize("A", [TALL, abs(TALL)])
def test_a_hybrid_leaves_exact_data_alone(A):
    x = np.linspace(0, 1, 24)
    assert relative(run(A, A @ x, "hybrid-lsqr", 24).x, x) < 1e-4


def test_a_hybrid_by_discrepancy_holds_the_noise_level():
    p = problems.deblurring(32).with_noise(0.02)
    errors = run(p.A, p.b, "cgls", 80, truth=p.x).history["error"]
    late = run(p.A, p.b, "hybrid-lsqr", 3 * (errors.argmin() + 1), tikhonov="discrepancy", noise_norm=p.noise_norm)
    assert np.linalg.norm(p.A @ late.x - p.b) == pytest.approx(1.02 * p.noise_norm)
    assert relative(late.x, p.x) < 1.15 * errors.min()


@pytest.mark.parametrize(
    ("method", "A", "message"),
    [
        ("gmres", TALL, "square.*lsqr"),
        ("cg", SQUARE, "symmetric.*gmres"),
        ("mr2", SQUARE, "symmetric"),
        ("cg", -SYMMETRIC, "definite.*mr2"),
    ],
)
def test_an_unfit_matrix_is_refused_with_a_method_that_fits(method, A, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.solve(A, np.ones(len(A)), method=method)


@pytest.mark.parametrize("condition", [10, 1000])
def test_mr2_keeps_its_solution_however_long_it_runs(random, condition):
    basis = np.linalg.qr(random.standard_normal((120, 120)))[0]
    A, x = basis * np.geomspace(1, condition, 120) @ basis.T, random.standard_normal(120)
    assert relative(run((A + A.T) / 2, A @ x, "mr2", 3000).x, x) < 1e-6


@pytest.mark.parametrize("method", ["cgls", "lsqr"])
def test_data_that_mostly_cannot_be_fitted_still_converge(method, random):
    A = random.standard_normal((900, 300))
    b = random.standard_normal(900)
    result = dtomo.solve(A, b, method=method)
    assert result.stop_reason == "converged"
    assert relative(result.x, np.linalg.lstsq(A, b)[0]) < 1e-12
