"""A call without options does no harm to an ill-posed problem, and solves a well-posed one to the end."""

import warnings

import numpy as np
import pytest

import dtomo
from dtomo import problems
from tests.support import relative


def errors_of(p, count):
    return dtomo.solve(p.A, p.b, stop=None, max_iterations=count, truth=p.x).history["error"]


@pytest.mark.parametrize(
    "exact",
    [problems.shaw(), problems.gravity(), problems.phillips(), problems.boundary(rectangular=True)],
    ids=["shaw", "gravity", "phillips", "boundary"],
)
def test_a_solution_that_blows_up_gives_way_to_a_good_iterate(exact):
    p = exact.with_noise(0.01)
    with pytest.warns(UserWarning, match="ill-posed") as caught:
        result = dtomo.solve(p.A, p.b)
    assert caught[0].filename == __file__
    assert result.stop_reason == "blow-up"
    assert any(notice.startswith("Warning") for notice in result.notices)
    assert relative(result.x, p.x) < 0.35
    assert np.array_equal(result.x, dtomo.solve(p.A, p.b, stop=None, max_iterations=result.iterations).x)
    assert len(result.history["residual_norm"]) == result.iterations


def test_it_needs_no_order_of_rows_or_columns(random):
    p = problems.shaw(32).with_noise(0.01)
    rows, columns = random.permutation(32), random.permutation(32)
    with pytest.warns(UserWarning, match="ill-posed"):
        assert relative(dtomo.solve(p.A[rows][:, columns], p.b[rows]).x, p.x[columns]) < 0.35


def test_only_the_column_that_blew_up_goes_back():
    p = problems.phillips(48)
    with pytest.warns(UserWarning, match="of column 1"):
        result = dtomo.solve(dtomo.matrix(p.A, block_rows=24), np.column_stack([p.b, p.with_noise(0.05).b]))
    assert result.column_stop_reasons == ["converged", "blow-up"]
    assert relative(result.x[:, 0], p.x) < 1e-6
    assert relative(result.x[:, 1], p.x) < 0.3


@pytest.mark.parametrize("level", [1e-3, 1e-2, 1e-1])
def test_milder_noise_in_the_solution_gets_a_warning(level):
    p = problems.deriv2().with_noise(level, seed=1)
    with pytest.warns(UserWarning, match="amplified noise"):
        result = dtomo.solve(p.A, p.b)
    assert relative(result.x, np.linalg.solve(p.A, p.b)) < 1e-8


def test_a_count_that_was_given_is_kept():
    p = problems.shaw().with_noise(0.01)
    with pytest.warns(UserWarning, match="amplified noise"):
        assert dtomo.solve(p.A, p.b, max_iterations=60).iterations == 60


@pytest.mark.parametrize("n", [6, 40])
def test_well_posed_systems_are_solved_to_the_end_in_silence(n, random):
    left, right = (np.linalg.qr(random.standard_normal((rows, n)))[0] for rows in (2 * n, n))
    matrices = [
        random.standard_normal((n, n)),
        random.random((n, n)),
        random.random((3 * n, n)),
        random.random((n, 2 * n)),
        2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1),
        left * np.geomspace(1, 1e-2, n) @ right,
        np.diag([*np.ones(n - 1), 1e-6]),
    ]
    for A in matrices:
        smooth = A @ np.linspace(1, 2, A.shape[1])
        for b in (smooth, smooth * random.normal(1, 0.01, len(A)), random.standard_normal(len(A)), np.ones(len(A))):
            with warnings.catch_warnings(action="error"):
                result = dtomo.solve(A, b)
            assert relative(result.x, np.linalg.lstsq(A, b)[0]) < 1e-7


@pytest.mark.parametrize("unit", [1e3, 1e5])
def test_a_regression_whose_columns_have_different_units_is_solved(unit, random):
    A = random.random((200, 3)) * [unit, unit, 1]
    b = A @ [1 / unit, 2 / unit, 0.5] + 0.15 * random.standard_normal(200)
    with warnings.catch_warnings(action="error"):
        assert relative(dtomo.solve(A, b).x, np.linalg.lstsq(A, b)[0]) < 1e-6


@pytest.mark.parametrize("p", [problems.shaw(), problems.deriv2(), problems.deblurring(dimensions=1, sigma=1.0)])
def test_exact_data_get_no_warning(p):
    with warnings.catch_warnings(action="error"):
        assert relative(dtomo.solve(p.A, p.b).x, p.x) < 1e-3


def test_a_blurs_detail_that_passes_for_noise_gets_a_warning():
    sharp = problems.deblurring(32, sigma=1.0).with_noise(1e-3)
    with pytest.warns(UserWarning, match="detail passes for noise"):
        dtomo.solve(sharp.A, sharp.b)
    soft = problems.deblurring(32).with_noise(1e-2)
    with warnings.catch_warnings(action="error"):
        assert relative(dtomo.solve(soft.A, soft.b).x, soft.x) < 1.1 * errors_of(soft, 80).min()


def test_a_coarse_sinograms_detail_is_not_taken_for_noise():
    p = problems.fan_beam(24, np.arange(10, 190, 10), 32).with_noise(0.05)
    result = dtomo.solve(p.A, p.b)
    assert result.noise_norm == pytest.approx(p.noise_norm, rel=0.25)
    assert relative(result.x, p.x) < 1.1 * errors_of(p, 40).min()
    assert relative(dtomo.solve(p.A, p.b, method="sirt").x, p.x) < 1.25 * errors_of(p, 40).min()


@pytest.mark.slow
@pytest.mark.parametrize(
    "p",
    [
        problems.parallel_beam(20).with_noise(0.03),
        problems.parallel_beam(24, np.arange(0, 180, 5), image=problems.smooth_image(24)).with_noise(0.05),
        problems.seismic(20).with_noise(0.01),
        problems.pet(),
    ],
    ids=["parallel", "smooth", "seismic", "pet"],
)
def test_small_tomography_stops_near_its_best_iterate(p):
    assert relative(dtomo.solve(p.A, p.b).x, p.x) < 1.5 * errors_of(p, 150).min()


@pytest.mark.slow
def test_a_cluster_and_a_store_give_the_same(client, tmp_path):
    fan = problems.fan_beam(8, np.arange(0, 180, 20), 10).with_noise(0.2)
    for number, p in enumerate([problems.gravity(12, depth=1).with_noise(0.05), fan]):
        A = dtomo.matrix(p.A, block_rows=len(p.b) // 2)
        with warnings.catch_warnings(action="ignore"):
            here = dtomo.solve(A, p.b)
            there = dtomo.solve(A, p.b, output=tmp_path / f"{number}.zarr", client=client)
        assert (there.iterations, there.stop_reason) == (here.iterations, here.stop_reason)
        assert relative(np.asarray(there.x), here.x) < 1e-8
