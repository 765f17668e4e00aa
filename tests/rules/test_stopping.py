import numpy as np
import pytest

import dtomo
from dtomo import problems
from tests.support import LUMPY, disc_image, disc_sinogram, geometry_of, noisy

COUNTS = {"cgls": 40, "sirt": 400, "block-kaczmarz": 80}


def phantom(name):
    if name == "discs":
        return disc_sinogram(LUMPY), disc_image(LUMPY), np.arange(90) * 2.0
    angles = np.arange(120) * 1.5
    return (
        problems.shepp_logan_projections(dtomo.ParallelBeam(angles, (1, 96))),
        problems.shepp_logan(96, supersampling=4),
        angles,
    )


@pytest.mark.parametrize("name", ["discs", "head"])
@pytest.mark.parametrize("level", [0.005, 0.02, 0.05])
@pytest.mark.slow
def test_auto_stops_near_the_best_iterate(name, level):
    exact, truth, angles = phantom(name)
    b, best = noisy(exact, level), {}
    A = dtomo.projector(geometry_of(b, angles))
    for method, count in COUNTS.items():
        best[method] = (
            dtomo.solve(A, b, method=method, stop=None, max_iterations=count, truth=truth).history["error"].min()
        )
        assert dtomo.solve(A, b, method=method, truth=truth).history["error"][-1] < 1.1 * best[method], method
    assert best["block-kaczmarz"] < 1.1 * best["sirt"]


def test_the_noise_is_read_off_the_data_in_any_order_of_views(random):
    exact, order = np.repeat(disc_sinogram(LUMPY), 5, axis=1), random.permutation(90)
    b = noisy(exact, 0.02)
    plain, shuffled = (
        dtomo.solve(dtomo.projector(geometry_of(b, views * 2.0)), b[views]) for views in (np.arange(90), order)
    )
    assert plain.noise_norm == pytest.approx(0.02 * np.linalg.norm(exact), rel=0.05)
    assert shuffled.noise_norm == plain.noise_norm


@pytest.mark.parametrize("method", COUNTS)
def test_what_cannot_be_fitted_ends_on_a_plateau(method, random):
    b = noisy(disc_sinogram(LUMPY) * random.normal(1, 0.05, (90, 1, 1)), 0.002)  # a beam that flickers
    result = dtomo.solve(dtomo.projector(geometry_of(b)), b, method=method)
    assert result.stop_reason == "plateau"
    assert result.iterations < COUNTS[method] / 3
    assert [len(result.history[name]) for name in ("residual_norm", "relaxation", "seconds")] == [result.iterations] * 3


def test_a_slow_start_is_no_plateau():
    b = noisy(disc_sinogram(LUMPY), 0.02)
    assert (
        dtomo.solve(dtomo.projector(geometry_of(b)), b, method="sirt", relaxation=0.002, max_iterations=40).iterations
        == 40
    )
