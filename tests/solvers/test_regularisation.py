from functools import reduce

import numpy as np
import pytest
from scipy.optimize import minimize

import dtomo
from dtomo import problems
from tests.support import LUMPY, disc_image, disc_sinogram, geometry_of, noisy, relative, sparse_system


def laplacian(shape, boundaries):
    def second_differences(n, boundary):
        line = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        if boundary != "dirichlet":
            line[[0, -1], [0, -1] if boundary == "neumann" else [-1, 0]] -= 1
        return line

    def along(axis):
        return reduce(
            np.kron, [second_differences(n, boundaries[a]) if a == axis else np.eye(n) for a, n in enumerate(shape)]
        )

    return sum(along(axis) for axis, n in enumerate(shape) if n > 1)


@pytest.mark.parametrize("method", ["cgls", "lsqr"])
def test_tikhonov_does_not_depend_on_the_start(method, random):
    A, b = random.random((8, 8)), random.random(8)
    for x0 in (None, random.random(8)):
        result = dtomo.solve(A, b, method=method, tikhonov=0.3, x0=x0)
        assert relative(result.x, np.linalg.solve(A.T @ A + 0.09 * np.eye(8), A.T @ b)) < 1e-9
        assert result.history["residual_norm"][-1] == pytest.approx(np.linalg.norm(A @ result.x - b))


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
@pytest.mark.parametrize("regularizer", ["gradient", "laplacian"])
def test_differences_cross_the_borders_of_blocks(regularizer, boundary, random):
    options = {"tikhonov": 1.5, "regularizer": regularizer, "boundary": boundary}
    S, b = sparse_system(60, 24)
    projector = dtomo.projector(dtomo.ParallelBeam(np.arange(0, 180, 20), (5, 6)), block_slices=2)
    cases = [
        (dtomo.matrix(S, image_shape=(4, 3, 2), block_columns=5), b, [boundary] * 3, 1e-9),
        (projector, random.random(270), ["neumann", boundary, boundary], 1e-4),
    ]
    for A, data, boundaries, tolerance in cases:
        dense, L = A.to_scipy().toarray(), laplacian(A.image_shape, boundaries)
        wanted = np.linalg.solve(dense.T @ dense + 2.25 * (L if regularizer == "gradient" else L @ L), dense.T @ data)
        assert relative(dtomo.solve(A, data, **options).x, wanted) < tolerance


@pytest.mark.parametrize(
    ("make", "regularizer"),
    [(problems.phillips, "identity"), (problems.shaw, "identity"), (lambda: problems.parallel_beam(24), "gradient")],
)
def test_alpha_is_chosen_by_discrepancy(make, regularizer):
    p = make().with_noise(0.03)
    result = dtomo.solve(p.A, p.b, tikhonov="discrepancy", regularizer=regularizer, noise_norm=p.noise_norm)
    assert result.stop_reason == "discrepancy"
    assert np.linalg.norm(p.A @ result.x - p.b) == pytest.approx(1.02 * p.noise_norm, rel=0.01)
    assert (
        relative(result.x, dtomo.solve(p.A, p.b, tikhonov=result.history["tikhonov"][-1], regularizer=regularizer).x)
        < 0.03
    )


def test_weights_and_masks(random):
    S, b = sparse_system()
    weights, mask = random.uniform(0.1, 3, 60), np.arange(60) % 7 != 0
    root = np.sqrt(weights * mask)
    wanted = np.linalg.lstsq(S.toarray() * root[:, None], b * root)[0]
    assert (
        relative(
            dtomo.solve(dtomo.matrix(S, block_rows=13), np.where(mask, b, np.nan), weights=weights, mask=mask).x, wanted
        )
        < 1e-8
    )
    masked, without = (
        dtomo.solve(S, b, method="sirt", mask=mask, max_iterations=5),
        dtomo.solve(S[mask], b[mask], method="sirt", max_iterations=5),
    )
    assert relative(masked.x, without.x) < 1e-12
    with pytest.raises(dtomo.DtomoError, match="negative"):
        dtomo.solve(S, b, weights=-weights)


@pytest.mark.parametrize("method", ["landweber", "cimmino", "drop", "sirt"])
def test_weights_multiply_a_methods_own(random, method):
    S, b = sparse_system(40, 10)
    dense, weights = S.toarray(), random.uniform(0.1, 3, 40)
    sums = {"landweber": np.ones(40), "sirt": dense.sum(axis=1)}.get(method, (dense**2).sum(axis=1))
    root = np.sqrt(weights / np.where(sums > 0, sums, np.inf))
    found = dtomo.solve(S, b, method=method, weights=weights, stop=None, max_iterations=3000)
    assert relative(found.x, np.linalg.lstsq(dense * root[:, None], b * root)[0]) < 1e-6


def test_weights_from_counts_help_where_rays_are_starved(random):
    discs = [(0, 0, 26, 0.02), (8, 3, 6, 0.35)]
    b = -np.log(np.maximum(random.poisson(3000 * np.exp(-disc_sinogram(discs))), 1) / 3000)
    plain, weighted = (dtomo.reconstruct(b, geometry=geometry_of(b, center=31.5), weights=w) for w in (None, "counts"))
    soft = disc_image([(8, 3, 9, 1)]) == 0
    errors = [relative(np.asarray(result.x)[0, soft], disc_image(discs)[soft]) for result in (weighted, plain)]
    assert errors[0] < errors[1]


def test_tv_minimises_its_objective(random):
    S, b = sparse_system(20, 24)

    def objective(x, smoothing=0.0):
        image = x.reshape(2, 3, 4)
        steps = [np.diff(image, axis=a, prepend=image.take([0], a)) for a in range(3)]
        return 0.5 * np.sum((S @ x - b) ** 2) + 0.05 * np.sqrt(sum(step**2 for step in steps) + smoothing).sum()

    peer = minimize(
        objective, np.ones(24), args=(1e-10,), bounds=[(0, None)] * 24, options={"maxfun": 10**5, "ftol": 1e-14}
    )
    found = dtomo.solve(
        dtomo.matrix(S, image_shape=(2, 3, 4), block_columns=12), b, method="tv", strength=0.05, stop=None
    ).x
    assert found.min() >= 0
    assert objective(found.ravel()) <= objective(peer.x) * (1 + 1e-4)


@pytest.mark.parametrize("level", [0.005, 0.02, 0.05])
def test_tv_beats_cgls_with_few_views(level):
    angles = np.arange(30) * 6.0
    b, truth = noisy(disc_sinogram(LUMPY, angles), level), disc_image(LUMPY)
    A = dtomo.projector(geometry_of(b, angles))
    best = dtomo.solve(A, b, stop=None, max_iterations=40, truth=truth).history["error"].min()
    result = dtomo.solve(A, b, method="tv")
    assert result.stop_reason in ("discrepancy", "plateau")
    assert relative(result.x, truth) < 0.6 * best
