"""Total variation on a scan: its two kernels against dense algebra, and its minimiser against FISTA's."""

import numpy as np
import pytest

import dtomo
from dtomo.blocks import Space, Vector
from dtomo.blocks.executors import Immediate
from dtomo.solvers.total_variation import denoiser
from dtomo.solvers.total_variation.row_filter import RowFilter
from tests.support import relative

executor = Immediate()


def dense(K, columns):
    distances = abs(np.arange(columns)[:, None] - np.arange(columns))
    return K.spike * np.eye(columns) + K.height * sum(decay**distances for decay in K.decays)


def test_the_row_filter_solves_its_system_with_weights_and_holes(random):
    geometry = dtomo.ParallelBeam(np.arange(0, 180, 9), (5, 40))
    A = dtomo.projector(geometry)
    K = RowFilter.bounding(geometry, A.grid)
    r = random.normal(size=geometry.shape)
    scale = random.random(geometry.shape) * (random.random(geometry.shape) > 0.2)
    found = executor.to_numpy(K.solved(Vector.load(A.range, r), 0.03, Vector.load(A.range, scale)))
    matrices = np.eye(40) + 0.03 * scale[..., None] * dense(K, 40) * scale[..., None, :]
    assert relative(found, np.linalg.solve(matrices, r[..., None])[..., 0]) < 1e-5


def turn(views, span=180):
    return np.arange(views) * span / views


def cone(angles, rows, distance):
    return dtomo.ConeBeam(angles, (rows, 16), source_to_axis=16 * distance, source_to_detector=32 * distance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        (dtomo.ParallelBeam(turn(36), (1, 24)), {}),
        (dtomo.ParallelBeam(turn(4), (1, 24)), {}),
        (dtomo.ParallelBeam(turn(30, 360), (1, 24)), {}),
        (dtomo.ParallelBeam(turn(30, 60), (1, 24)), {}),
        (dtomo.ParallelBeam(np.repeat(turn(8), 3), (1, 24)), {}),
        (dtomo.ParallelBeam(turn(30), (1, 16)), {"volume_shape": (32, 32)}),
        (dtomo.ParallelBeam(turn(30), (1, 16)), {"volume_shape": (32, 32), "voxel_size": 0.5}),
        (dtomo.ParallelBeam(turn(30), (1, 24)), {"volume_shape": (8, 8), "voxel_size": 3}),
        (cone(turn(7, 360), 1, 1), {}),
        (cone(turn(30, 220), 1, 2), {}),
        (cone(turn(9, 360), 6, 1), {}),
        (cone(turn(20, 360), 6, 3), {"volume_shape": (3, 8, 8), "voxel_size": 1.0}),
    ],
)
def test_the_row_filter_bounds_the_projector_and_not_loosely(geometry, grid):
    A = dtomo.projector(geometry, **grid)
    columns = geometry.shape[2]
    root = np.linalg.cholesky(dense(RowFilter.bounding(geometry, A.grid), columns))
    whitened = np.linalg.solve(root, A.to_scipy().toarray().reshape(-1, columns, A.shape[1]))
    assert 0.5 < np.linalg.norm(whitened.reshape(A.shape), 2) ** 2 < 4 / 3


def test_denoising_is_the_same_in_any_cut(random, monkeypatch):
    rough = random.random((11, 14, 13))
    high = random.uniform(0.5, 1, rough.shape)

    def denoised(edges):
        space = Space(rough.shape, edges, lane_axis=0)
        dual = (Vector.full(space, 0),) * 3
        for _ in range(2):
            x, dual = denoiser.denoised(Vector.load(space, rough), dual, 0.2, (0.1, Vector.load(space, high)))
        return executor.to_numpy(x)

    whole = denoised(((0, 11), (0, 14), (0, 13)))
    assert (whole <= high.astype(np.float32)).all()
    assert whole.std() < 0.5 * rough.std()
    monkeypatch.setattr(denoiser, "TILE", (3, 5))
    assert np.array_equal(denoised(((0, 1, 3, 11), (0, 6, 6, 14), (0, 9, 13))), whole)


PLAIN = dtomo.ParallelBeam(turn(14), (3, 16))


@pytest.mark.parametrize(
    ("geometry", "kind"),
    [
        (PLAIN, "plain"),
        pytest.param(PLAIN, "weights", marks=pytest.mark.slow),
        pytest.param(PLAIN, "bounds", marks=pytest.mark.slow),
        pytest.param(PLAIN, "open", marks=pytest.mark.slow),
        pytest.param(cone(turn(20, 360), 1, 2), "weights", marks=pytest.mark.slow),
        pytest.param(cone(turn(20, 360), 5, 2), "plain", marks=pytest.mark.slow),
    ],
)
def test_a_given_strength_has_the_minimiser_that_fista_finds_for_the_matrix(geometry, kind, random):
    A = dtomo.projector(geometry)
    shape = A.volume_shape
    b = dtomo.problems.shepp_logan_projections(geometry) + random.normal(0, 0.1, geometry.shape)
    options = {
        "plain": {},
        "weights": {"weights": random.uniform(0.05, 2, b.shape), "mask": random.random(b.shape) > 0.2},
        "bounds": {"bounds": (0.05, random.uniform(0.2, 1, shape))},
        "open": {"bounds": (None, None)},
    }[kind]
    found = dtomo.solve(A, b, method="tv", strength=0.2, **options)
    flat = {name: value if name == "bounds" else value.ravel() for name, value in options.items()}
    matrix = dtomo.matrix(A.to_scipy().astype(float), image_shape=shape)
    peer = dtomo.solve(matrix, b.ravel(), method="tv", strength=0.2, stop=None, max_iterations=400, **flat)
    assert found.stop_reason == "converged"
    assert relative(found.x, peer.x) < 0.01


@pytest.mark.parametrize("options", [{"strength": 1.0}, {"noise_norm": 1.0}, {"method": "cgls"}])
def test_smoothing_is_refused_where_it_would_do_nothing(options):
    with pytest.raises(dtomo.DtomoError, match="smoothing"):
        dtomo.solve(dtomo.projector(PLAIN), np.ones(PLAIN.shape), **{"method": "tv", "smoothing": 2, **options})


def test_smoothing_is_refused_for_a_matrix():
    with pytest.raises(dtomo.DtomoError, match="Give strength"):
        dtomo.solve(np.eye(4), np.ones(4), method="tv", smoothing=2)
