import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import dtomo
from tests.support import relative

RANDOM = np.random.default_rng(4)
A = RANDOM.standard_normal((30, 24))
B = RANDOM.standard_normal(30)
WIDE = np.diff(np.eye(24), 2, axis=0)
TALL = RANDOM.standard_normal((41, 24))
FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "black box": aslinearoperator,
    "blocks": lambda L: dtomo.matrix(L, block_rows=9, block_columns=7),
}


def by_normal_equations(A, b, L, alpha):
    return np.linalg.solve(A.T @ A + alpha**2 * L.T @ L, A.T @ b)


@pytest.mark.parametrize("method", ["cgls", "lsqr"])
@pytest.mark.parametrize("L", [WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize("form", FORMS)
def test_it_solves_the_normal_equations(form, L, method):
    result = dtomo.solve(A, B, method=method, tikhonov=0.7, regularizer=FORMS[form](L))
    assert relative(result.x, by_normal_equations(A, B, L, 0.7)) < 1e-10
    assert result.history["residual_norm"][-1] == pytest.approx(np.linalg.norm(A @ result.x - B))


def test_with_blocks_images_weights_and_several_columns():
    b = np.column_stack([B, B[::-1]])
    roots = np.linspace(1, 2, 30)[:, None]
    cut = dtomo.matrix(A, block_rows=11, block_columns=10, image_shape=(4, 6))
    result = dtomo.solve(cut, b, tikhonov=2.0, regularizer=FORMS["blocks"](WIDE), weights=roots[:, 0] ** 2)
    assert relative(result.x.reshape(24, 2), by_normal_equations(roots * A, roots * b, WIDE, 2.0)) < 1e-10


@pytest.mark.slow
def test_streaming():
    result = dtomo.solve(A, B, tikhonov=5.0, regularizer=FORMS["blocks"](TALL), streaming=True, max_iterations=4)
    assert relative(np.asarray(result.x), dtomo.solve(A, B, tikhonov=5.0, regularizer=TALL, max_iterations=4).x) < 1e-10


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_the_search_for_alpha_takes_any_scale(scale):
    p = dtomo.problems.phillips(24).with_noise(0.02)
    result = dtomo.solve(p.A, p.b, tikhonov="discrepancy", regularizer=scale * WIDE, noise_norm=p.noise_norm)
    assert np.linalg.norm(p.A @ result.x - p.b) == pytest.approx(1.02 * p.noise_norm, rel=0.01)


def test_on_a_scan():
    geometry = dtomo.ParallelBeam(np.arange(0, 180, 15), (3, 8))
    matrix = dtomo.projector(geometry).to_scipy().toarray().astype(float)
    b = matrix @ np.random.default_rng(0).random(192)
    L = np.diff(np.eye(192), axis=0)
    options = {"geometry": geometry, "block_slices": 2, "tikhonov": 1.5, "regularizer": L}
    result = dtomo.reconstruct(b.reshape(geometry.shape), **options)
    assert relative(np.asarray(result.x).ravel(), by_normal_equations(matrix, b, L, 1.5)) < 1e-4


def test_a_projector_serves_a_matrix_of_another_type():
    L = dtomo.projector(dtomo.ParallelBeam([0, 30, 75], (1, 4)))
    result = dtomo.solve(A[:, :16], B, tikhonov=0.5, regularizer=L, max_iterations=40)
    assert relative(result.x, by_normal_equations(A[:, :16], B, L.to_scipy().toarray(), 0.5)) < 1e-5


def test_from_a_file_and_only_the_same_one_resumes(tmp_path):
    np.save(tmp_path / "L.npy", WIDE)
    options = {"output": tmp_path / "x.zarr", "tikhonov": 0.7}
    result = dtomo.solve(A, B, regularizer=str(tmp_path / "L.npy"), **options)
    assert relative(np.asarray(result.x), by_normal_equations(A, B, WIDE, 0.7)) < 1e-10
    assert dtomo.solve(A, B, regularizer=WIDE, resume=True, **options).iterations == result.iterations
    with pytest.raises(dtomo.DtomoError, match="regularizer was"):
        dtomo.solve(A, B, regularizer=2 * WIDE, resume=True, **options)


@pytest.mark.slow
def test_on_a_cluster(client, tmp_path):
    stored = dtomo.save_matrix(FORMS["blocks"](TALL), tmp_path / "L.zarr")
    wanted = dtomo.solve(A, B, tikhonov=3.0, regularizer=TALL, max_iterations=5).x
    for L in (stored, aslinearoperator(TALL)):
        cut = dtomo.matrix(A, block_rows=11)
        assert (
            relative(dtomo.solve(cut, B, tikhonov=3.0, regularizer=L, max_iterations=5, client=client).x, wanted)
            < 1e-10
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": WIDE}, "go with tikhonov"),
        ({"regularizer": WIDE.T, "tikhonov": 1}, "a column for each of the 24 unknowns"),
        ({"regularizer": WIDE, "tikhonov": 1, "boundary": "neumann"}, "boundary goes with"),
        ({"regularizer": WIDE, "tikhonov": 1, "method": "hybrid-lsqr"}, "cannot honour regularizer"),
        ({"regularizer": np.ones(24), "tikhonov": 1}, "regularizer"),
        ({"regularizer": 3, "tikhonov": 1}, "regularizer"),
        ({"regularizer": WIDE * np.nan, "tikhonov": 1}, "regularizer.*finite"),
        ({"regularizer": "gradiant", "tikhonov": 1}, "Did you mean 'gradient'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(dtomo.DtomoError, match=message):
        dtomo.solve(A, B, **options)
