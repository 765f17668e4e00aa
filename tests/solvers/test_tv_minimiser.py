"""Total variation on a scan, run far past its stop, against a dense solver that shares nothing with it."""

import numpy as np
import pytest
from scipy import linalg, sparse

import dtomo
from tests.support import relative

COLUMNS = 14


def differences(shape):
    """Backward differences along each axis, one under the other, with zero at the first voxel."""
    parts = []
    for axis, length in enumerate(shape):
        along = sparse.diags([np.arange(length) > 0, -np.ones(length - 1)], [0, -1], (length, length), dtype=float)
        before, after = (sparse.eye(int(np.prod(sides))) for sides in (shape[:axis], shape[axis + 1 :]))
        parts.append(sparse.kron(sparse.kron(before, along), after))
    return sparse.vstack(parts).tocsr()


def dense_minimiser(A, b, strength, shape, low, high):
    """By the alternating direction method of multipliers, with an exact solve in each step."""
    D = differences(shape)
    penalty = 10 * strength / abs(b).mean() * COLUMNS / 4
    inverse = linalg.inv(A.T @ A + penalty * (D.T @ D + sparse.eye(A.shape[1])).toarray())
    edges = edge_dual = np.zeros(D.shape[0])
    bounded = bound_dual = np.zeros(A.shape[1])
    back_projected = A.T @ b
    for _ in range(1500):
        x = inverse @ (back_projected + penalty * (D.T @ (edges - edge_dual) + bounded - bound_dual))
        steep = (D @ x + edge_dual).reshape(3, -1)
        shrink = np.maximum(0, 1 - strength / penalty / np.maximum(np.linalg.norm(steep, axis=0), 1e-30))
        edges = (steep * shrink).ravel()
        edge_dual = steep.ravel() - edges
        bounded = np.clip(x + bound_dual, low, high)
        bound_dual = bound_dual + x - bounded
    return bounded


def drawn_problem(seed):
    random = np.random.default_rng(seed)
    model = ("joseph", "fourier", "cone")[seed % 3]
    rows = (1, 16, 2, 5, 12, 3, 8)[seed % 7]
    angles = np.sort(random.uniform(0, 360, random.integers(8, 30)))
    if model == "cone":
        geometry = dtomo.ConeBeam(angles, (rows, COLUMNS), source_to_axis=30, source_to_detector=60, pixel_size=2)
        A = dtomo.projector(geometry)
    else:
        A = dtomo.projector(dtomo.ParallelBeam(angles, (rows, COLUMNS)), model=model)
    image = np.zeros(A.volume_shape)
    image[:, 1:-1, 2:-1] = 1  # even material, in which a checkerboard would show
    image[rows // 2 :, 3:5, 4:7] = random.uniform(0, 2)
    b = A @ image + random.normal(0, 0.2, A.range.shape)
    options = {"strength": random.uniform(0.5, 6), "bounds": (0.0, None)}
    if random.random() < 0.5:
        options["weights"] = random.uniform(0.1, 2, b.shape)
    if random.random() < 0.5:
        options["mask"] = random.random(b.shape) > 0.2
    if random.random() < 0.5:
        options["bounds"] = (random.uniform(-0.2, 0.1), random.uniform(0.9, 1.5, image.shape))
    return A, b, options


@pytest.mark.parametrize("seed", [7, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 19))])
def test_300_iterations_approach_the_dense_minimiser(seed):
    A, b, options = drawn_problem(seed)
    found = dtomo.solve(A, b, method="tv", stop=None, max_iterations=300, **options).x

    scale = np.sqrt(options.get("weights", 1) * options.get("mask", 1) * np.ones(b.shape)).ravel()
    matrix = scale[:, None] * (A @ np.eye(A.shape[1], dtype=np.float32))
    low, high = options["bounds"]
    high = np.inf if high is None else high.ravel()
    wanted = dense_minimiser(matrix, scale * b.ravel(), options["strength"], A.volume_shape, low, high)
    assert relative(found.ravel(), wanted) < 5e-3
