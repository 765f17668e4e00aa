import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import dtomo
from dtomo.solvers.row_action.block_kaczmarz import far_apart
from tests.support import relative, sparse_system, unlike_slices

S, B = sparse_system()
DENSE = S.toarray()
FAMILY = ["landweber", "cimmino", "cav", "drop", "sirt", "kaczmarz", "block-kaczmarz", "carp"]


def run(A, b, method, count=4, **options):
    return dtomo.solve(A, b, method=method, stop=None, max_iterations=count, **options).x


def reproduce_air_tools(reference, block_rows=None, which=slice(None), **place):
    runs = np.load(reference / "reference/air_tools_fan24.npz")
    matrix = scipy.sparse.csr_array((runs["data"], runs["indices"], runs["indptr"]), shape=runs["shape"])
    A = dtomo.matrix(matrix, rays_per_view=int(runs["rays_per_view"]), block_rows=block_rows)
    cases = json.loads(str(runs["cases"]))
    assert len(cases) == 57
    for case, wanted in zip(cases[which], runs["x"][which], strict=True):
        result = dtomo.solve(A, runs["b"], **case["options"], **place)
        assert (result.iterations, relative(result.x, wanted) < 1e-6) == (case["iterations"], True), case


@pytest.mark.parametrize("block_rows", [None, 100])
def test_all_runs_of_air_tools(reference, block_rows):
    reproduce_air_tools(reference, block_rows)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_all_runs_of_air_tools_on_workers(reference, client, part):
    reproduce_air_tools(reference, 200, slice(part, None, 4), client=client)


@pytest.mark.parametrize(("name", "norm"), [("well1033", 10278.822), ("illc1033", 10302.315)])
@pytest.mark.slow
def test_harwell_boeing_systems_reach_least_squares(reference, tmp_path, name, norm):
    folder = reference / "data/mtx-lsq"
    A = dtomo.save_matrix(dtomo.matrix(folder / f"{name}.mtx.gz", block_rows=400), tmp_path / "A.zarr")
    b = scipy.io.mmread(folder / f"{name}_rhs1.mtx.gz").ravel()
    result = dtomo.solve(A, b)
    assert result.stop_reason == "converged"
    assert "convergence" in result.notices[0]
    assert (np.linalg.norm(A @ result.x - b), np.linalg.norm(result.x)) == pytest.approx((0.75215787, norm), rel=1e-7)


def kaczmarz(A, b, x, rows, low=-np.inf, high=np.inf):
    for i in rows:
        if A[i].any():
            x = np.clip(x + (b[i] - A[i] @ x) / (A[i] @ A[i]) * A[i], low, high)
    return x


def inverse(values):
    return np.divide(1, values, out=np.zeros(len(values)), where=values != 0)


@pytest.mark.parametrize("cut", [{}, {"block_rows": 7, "block_columns": 9}])
def test_row_action_methods_equal_their_formulas(cut, random):
    A, zero = dtomo.matrix(S, rays_per_view=5, **cut), np.zeros(25)
    subsets = [np.flatnonzero(np.arange(60) // 5 % 3 == k) for k in range(3)]
    low = random.uniform(0.1, 0.4, 25)
    assert relative(run(A, B, "kaczmarz", 1, bounds=(low, 0.7)), kaczmarz(DENSE, B, zero, range(60), low, 0.7)) < 1e-12

    x = zero
    for rows in (subsets[k] for k in far_apart(3)):
        part = DENSE[rows]
        x = x + inverse(part.sum(0)) * (part.T @ (inverse(part.sum(1)) * (B[rows] - part @ x)))
    assert relative(run(A, B, "block-kaczmarz", 1, subsets=3), x) < 1e-12

    touched = np.array([DENSE[rows].any(axis=0) for rows in subsets])
    copies = np.array([kaczmarz(DENSE, B, zero + 0.3, rows) for rows in subsets])
    assert relative(run(A, B, "carp", 1, subsets=3, x0=0.3), (copies * touched).sum(0) / touched.sum(0)) < 1e-12


def test_one_subset_is_the_plain_method():
    assert relative(run(S, B, "block-kaczmarz", subsets=1, relaxation=1.3), run(S, B, "sirt", relaxation=1.3)) < 1e-12
    assert relative(run(S, B, "carp", subsets=1), run(S, B, "kaczmarz")) < 1e-12


def test_the_early_approximations():
    pattern, cells, lengths = 1.0 * (DENSE != 0), (DENSE != 0).sum(1), DENSE.sum(1)
    x = np.zeros(25)
    for i in np.flatnonzero(cells):
        x = x + pattern[i] * (B[i] / lengths[i] - pattern[i] @ x / cells[i])
    assert relative(run(S, B, "kaczmarz", 1, approximation="path-length"), x) < 1e-12
    assert relative(run(S, B, "kaczmarz", 1, approximation="unit"), kaczmarz(pattern, B, 0 * x, range(60))) < 1e-12
    assert (
        relative(run(S, B, "sirt", 1, approximation="path-length"), pattern.T @ (B * inverse(lengths)) / pattern.sum(0))
        < 1e-12
    )


def test_random_rows_follow_the_seed_and_the_squared_norms():
    options = {"order": "random", "seed": 3}
    np.testing.assert_array_equal(
        run(dtomo.matrix(S, block_rows=9), B, "kaczmarz", **options), run(S, B, "kaczmarz", **options)
    )
    assert relative(run(S, B, "kaczmarz", order="random"), run(S, B, "kaczmarz", **options)) > 1e-3
    norms = np.tile([1.0, 3.0], 5000)
    visited = run(scipy.sparse.diags_array(norms), norms, "kaczmarz", 1, order="random")
    assert (visited[::2].mean(), visited[1::2].mean()) == pytest.approx(1 - np.exp([-0.2, -1.8]), abs=0.02)


@pytest.mark.parametrize("subsets", [1, 10, 97, 200])
def test_every_view_is_used_once_a_sweep(subsets):
    A = dtomo.matrix(scipy.sparse.eye_array(97 * 2), rays_per_view=2, block_rows=50)
    np.testing.assert_allclose(run(A, np.ones(194), "block-kaczmarz", 1, subsets=subsets, relaxation=0.5), 0.5)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@pytest.mark.parametrize("method", [*FAMILY, "cgls"])
def test_a_projector_and_its_matrix_give_the_same_iterates(method, beam):
    angles = np.arange(0, 180, 7.5)[::-1]
    cone = dtomo.ConeBeam(angles, (5, 16), source_to_axis=40, source_to_detector=60, center=7.1)
    A = dtomo.projector(cone if beam == "cone" else dtomo.ParallelBeam(angles, (5, 16), center=7.1), block_slices=3)
    b = A @ np.random.default_rng(0).random((5, 16, 16))
    stored = dtomo.matrix(A.to_scipy(), rays_per_view=80)
    options = {"relaxation": "line"} if method in FAMILY[:4] else {}
    if method in ("block-kaczmarz", "carp"):  # subsets follow the angles, which fall here
        stored = dtomo.matrix(A)
    assert relative(run(A, b, method, **options), run(stored, b, method, **options)) < 2e-5


def test_a_saved_projector_keeps_its_views_and_its_image(tmp_path):
    angles = np.random.default_rng(0).permutation(30) * 6.0
    b = unlike_slices(2, 64, angles)
    A = dtomo.projector(dtomo.ParallelBeam(angles, (2, 64), center=[31.0, 32.5]))
    found, wanted = (run(one, b, "block-kaczmarz") for one in (dtomo.save_matrix(A, tmp_path / "A.zarr"), A))
    assert found.shape == (2, 64, 64)
    assert relative(found, wanted) < 1e-5


@pytest.mark.parametrize("method", [*FAMILY, "cgls", "lsqr", "lbas"])
def test_columns_are_separate_systems(method):
    b = np.stack([B, 0 * B, sparse_system(seed=1)[1], 5 * B], axis=1)
    options = {"method": method, "stop": "discrepancy", "max_iterations": 30}
    levels = [1.5, 1.0, 3.0, 20.0]
    together = dtomo.solve(dtomo.matrix(S, block_rows=25), b, noise_norm=levels, **options)
    for k, level in enumerate(levels):
        alone = dtomo.solve(S, b[:, k], noise_norm=level, **options)
        assert together.column_iterations[k] == alone.iterations
        np.testing.assert_allclose(together.x[:, k], alone.x, atol=1e-8)


def test_the_spectral_radius_is_estimated():
    A = sparse_system(signed=True)[0]
    step = dtomo.solve(A, B, method="landweber", max_iterations=1).history["relaxation"][0]
    assert step == pytest.approx(1.9 / np.linalg.norm(A.toarray(), 2) ** 2, rel=1e-3)


def test_the_weighted_discrepancy_rule():
    weights = inverse((DENSE**2).sum(1)) / 60
    result = dtomo.solve(S, B, method="cimmino", stop="weighted-discrepancy", noise_norm=0.5)
    before = run(S, B, "cimmino", result.iterations - 1)
    now, earlier = (np.sqrt(weights @ (B - S @ x) ** 2) for x in (result.x, before))
    assert now <= 1.02 * 0.5 * np.sqrt(weights.max()) < earlier


def test_a_run_that_diverges_says_so():
    result = dtomo.solve(S, B, method="sirt", relaxation=2.5)
    assert result.stop_reason == "diverged"
    assert "smaller relaxation" in result.notices[-1]
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1)}, "cannot honour bounds.*sirt"),
        ({"relaxation": 1.0}, "cannot honour relaxation"),
        ({"method": "kaczmarz", "relaxation": "psi1"}, "takes a number"),
        ({"stop": "monotone"}, "cannot honour stop"),
        ({"stop": "discrepancy"}, "noise_norm"),
        ({"method": "sirt", "bounds": (1, 0)}, "low at or below high"),
        ({"method": "sirt", "bounds": (np.ones(25), 0.5)}, "25 unknowns"),
        ({"method": "cgsl"}, "Did you mean 'cgls'"),
        ({"max_iteration": 3}, "Did you mean 'max_iterations'"),
        ({"x0": np.ones(24)}, r"\(24,\)"),
        ({"method": "fbp"}, "projector"),
    ],
)
def test_options_are_never_ignored(options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.solve(S, B, **options)
