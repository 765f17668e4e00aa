import numpy as np
import pytest
from scipy.optimize import minimize, nnls

import dtomo
from dtomo import problems
from dtomo.sampling.diagnostics import effective_size, r_hat
from tests.solvers.test_regularisation import laplacian
from tests.support import M, disc_image, disc_sinogram, noisy, relative

CT = problems.parallel_beam(8, np.arange(0, 180, 15)).with_noise(0.05)


def case(name):
    if name == "matrix":
        return CT.A, "neumann", ["neumann"] * 2
    if name == "projector":
        return (
            dtomo.projector(dtomo.ParallelBeam(np.arange(0, 180, 20), (3, 6)), block_slices=2),
            "dirichlet",
            ["neumann", "dirichlet", "dirichlet"],
        )
    if name == "line":
        return dtomo.blur(problems.gaussian_psf(1.5, 1), 30, boundary="neumann"), "periodic", ["periodic"]
    return dtomo.blur(problems.gaussian_psf(0.9), (9, 10), boundary=name), name, [name] * 2


@pytest.mark.parametrize("name", ["matrix", "projector", "line", "dirichlet", "periodic", "neumann"])
def test_samples_have_the_closed_forms_mean_and_spread(name, random):
    A, boundary, boundaries = case(name)
    dense, b = A.to_scipy().toarray().astype(float), random.random(A.shape[0])
    covariance = np.linalg.inv(30 * dense.T @ dense + 5 * laplacian(A.image_shape, boundaries))
    mean, std = covariance @ (30 * dense.T @ b), np.sqrt(np.diag(covariance))
    posterior = dtomo.sample(A, b, samples=1000, noise_precision=30, prior_precision=5, boundary=boundary)
    assert abs((posterior.map.ravel() - mean) / std).max() < 0.01
    assert abs((posterior.mean.ravel() - mean) / std).max() < 4.5 / np.sqrt(1000)
    assert abs(posterior.std.ravel() / std - 1).max() < 4.5 / np.sqrt(2000)
    assert (posterior.record["iterations"] == 0) == (name in ("periodic", "neumann"))


def test_intervals_cover_truths_from_the_prior(random):
    dense, covered = CT.A.to_scipy().toarray(), []
    root = np.linalg.cholesky(np.linalg.inv(5 * laplacian((8, 8), ["dirichlet"] * 2)))
    for seed in range(30):
        truth = root @ random.standard_normal(64)
        b = dense @ truth + random.standard_normal(len(dense)) / np.sqrt(3)
        low, high = dtomo.sample(CT.A, b, samples=128, noise_precision=3, prior_precision=5, seed=seed).interval()
        covered.append((low.ravel() < truth) & (truth < high.ravel()))
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize(
    "options", [{"noise_precision": 30, "prior_precision": 5}, {"warmup": 1}, {"nonnegative": True, "warmup": 1}]
)
@pytest.mark.slow
def test_the_seed_decides_and_not_the_blocks_or_workers(options, client):
    options = {"samples": 8, "keep_draws": True, "tolerance": 1e-10, **options}
    wanted, blocked = dtomo.sample(CT.A, CT.b, **options), dtomo.matrix(CT.A, block_rows=70, block_columns=40)
    np.testing.assert_allclose(wanted.draws.mean(axis=0), wanted.mean, atol=1e-12)
    assert relative(dtomo.sample(blocked, CT.b, **options).draws, wanted.draws) < 1e-6
    assert relative(dtomo.sample(CT.A, CT.b, seed=1, **options).draws, wanted.draws) > 1e-2
    if "noise_precision" in options:
        for place in ({"client": client}, {"streaming": True}):
            assert (
                relative(
                    np.asarray(dtomo.sample(blocked, CT.b, **options | {"tolerance": 1e-3}, **place).draws),
                    wanted.draws,
                )
                < 0.03
            )


@pytest.mark.slow
def test_gibbs_agrees_with_quadrature():
    p = problems.deblurring(80, dimensions=1, boundary="periodic").with_noise(0.05)
    posterior = dtomo.sample(p.A, p.b, samples=4000, boundary="periodic")
    dense, L = p.A.to_scipy().toarray(), laplacian((80,), ["periodic"])

    def log_density(noise, prior):  # of the logarithms, so with one more power of each
        H = noise * dense.T @ dense + prior * L
        fit = noise * p.b @ p.b - noise**2 * p.b @ dense @ np.linalg.solve(H, dense.T @ p.b)
        return (
            41 * np.log(noise) + 40.5 * np.log(prior) - np.linalg.slogdet(H)[1] / 2 - fit / 2 - 1e-4 * (noise + prior)
        )

    grids = [value * np.geomspace(0.25, 4, 31) for value in (posterior.noise_precision, posterior.prior_precision)]
    logs = np.array([[log_density(noise, prior) for prior in grids[1]] for noise in grids[0]])
    weights = np.exp(logs - logs.max())
    for (name, chains), grid, marginal in zip(
        posterior.chains.items(), grids, (weights.sum(1), weights.sum(0)), strict=True
    ):
        mean = np.average(grid, weights=marginal)
        assert chains.mean() == pytest.approx(mean, rel=0.05)
        assert chains.std() == pytest.approx(np.sqrt(np.average((grid - mean) ** 2, weights=marginal)), rel=0.15)
        assert posterior.r_hat[name] < 1.1


@pytest.mark.slow
def test_gibbs_recovers_the_noise_precision_and_opens_in_arviz():
    p = problems.parallel_beam(16, np.arange(0, 180, 2)).with_noise(0.03)
    posterior = dtomo.sample(p.A, p.b)
    assert posterior.noise_precision == pytest.approx(len(p.b) / p.noise_norm**2, rel=0.1)
    assert max(posterior.r_hat.values()) < 1.1
    arviz = pytest.importorskip("arviz")
    peer = arviz.rhat(posterior.to_arviz(), method="split")
    assert float(peer["noise_precision"]) == pytest.approx(posterior.r_hat["noise_precision"])


def test_diagnostics_of_a_known_chain(random):
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.8], random.standard_normal((4, 20_000)))
    assert effective_size(chains) == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert r_hat(chains) < 1.01 < 1.1 < r_hat(chains + np.arange(4)[:, None])


def test_the_non_negative_mode_is_that_of_nnls():
    posterior = dtomo.sample(
        CT.A, CT.b, samples=64, noise_precision=30, prior_precision=5, nonnegative=True, keep_draws=True
    )
    stacked = np.vstack(
        [np.sqrt(30) * CT.A.to_scipy().toarray(), np.linalg.cholesky(5 * laplacian((8, 8), ["dirichlet"] * 2)).T]
    )
    assert relative(posterior.map, nnls(stacked, np.append(np.sqrt(30) * CT.b, np.zeros(64)))[0]) < 1e-4
    assert (posterior.draws.min(), posterior.unconverged) == (0, 0)


@pytest.mark.parametrize("background", [0.0, 2.0])
@pytest.mark.slow
def test_poisson_data(background):
    p = problems.pet(12, counts=2e4, background=background)
    dense, L = p.A.to_scipy().toarray(), laplacian((12, 12), ["dirichlet"] * 2)
    gibbs = dtomo.sample(p.A, p.b, samples=40, likelihood="poisson", background=background)
    assert (gibbs.unconverged, list(gibbs.chains)) == (0, ["prior_precision"])
    assert relative(gibbs.mean, p.x) < 0.4

    def objective(x):
        means = dense @ x + background + 1e-9
        return (means - p.b * np.log(means)).sum() + 0.01 * x @ L @ x, dense.T @ (1 - p.b / means) + 0.02 * L @ x

    peer = minimize(objective, np.ones(144), jac=True, bounds=[(0, None)] * 144, options={"ftol": 1e-15})
    fixed = dtomo.sample(p.A, p.b, samples=64, likelihood="poisson", background=background, prior_precision=0.02)
    assert relative(fixed.map, peer.x) < 1e-3
    low, high = fixed.interval()
    assert np.mean((low <= p.x) & (p.x <= high + 1e-9)) > 0.8


def test_a_solve_that_is_cut_short_is_reported():
    posterior = dtomo.sample(CT.A, CT.b, samples=4, noise_precision=30, prior_precision=5, max_iterations=2)
    assert posterior.unconverged == 4
    assert "too small" in posterior.notices[0]


def test_a_scan_gets_an_uncertainty_map(tmp_path):
    posterior = dtomo.sample_scan(
        noisy(np.repeat(disc_sinogram(M), 2, axis=1), 0.03), tmp_path / "out.zarr", angles="0:180"
    )
    errors = (np.asarray(posterior.mean) - disc_image(M)) / np.asarray(posterior.std)
    assert 0.3 < errors.std() < 1.3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.png", "out.zarr"]


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        (CT.A, CT.b, {"noise_precision": 0}, "noise_precision must be a positive"),
        (CT.A, CT.b, {"prior_precision": -1}, "prior_precision must be a positive"),
        (CT.A, -abs(CT.b), {"likelihood": "poisson"}, "cannot be negative"),
        (np.diff(np.eye(6), axis=0), np.ones(5), {"boundary": "neumann"}, "improper"),
    ],
)
def test_mistakes_are_named(A, b, options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.sample(A, b, **options)
