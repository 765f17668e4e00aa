import numpy as np
import pytest

import dtomo
from dtomo import problems


@pytest.mark.parametrize(
    ("problem", "ranges"),
    [
        (problems.banana(), ((-5, 5), (-30, 4))),
        (problems.exponential(), ((0.8, 1.3), (0.06, 0.15))),
        (problems.exponential(sigma=0.04), ((0.7, 2.2), (0.02, 0.2))),
    ],
)
@pytest.mark.slow
def test_weighted_samples_match_quadrature(problem, ranges):
    posterior = dtomo.sample(problem.model, problem.b, samples=3000, **problem.options)
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 200) for ends in ranges)), axis=-1).reshape(-1, 2)
    density = np.exp(
        [-0.5 * problem.options["noise_precision"] * np.sum((problem.model(x) - problem.b) ** 2) for x in grid]
    )
    mean = np.average(grid, axis=0, weights=density)
    std = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=density))
    assert (abs(posterior.mean - mean) < 4 * std / np.sqrt(posterior.effective_samples)).all()
    assert posterior.std == pytest.approx(std, rel=0.1)


def test_the_weights_matter():
    def model(x):
        return np.array([x[0], x[0] ** 3])

    options = {"jacobian": lambda x: np.array([[1], 3 * x**2]), "x0": [0.1], "noise_precision": 1, "prior": "flat"}
    posterior, line = dtomo.sample(model, np.zeros(2), samples=3000, **options), np.linspace(-3, 3, 2001)
    assert posterior.std[0] == pytest.approx(
        np.sqrt(np.average(line**2, weights=np.exp(-(line**2 + line**6) / 2))), rel=0.05
    )
    assert posterior.draws.std() > 1.4 * posterior.std[0]


def test_workers_draw_the_same(client):
    p = problems.banana()
    here, there = (dtomo.sample(p.model, p.b, samples=120, **p.options, **place) for place in ({}, {"client": client}))
    np.testing.assert_allclose(there.draws, here.draws)


@pytest.mark.slow
def test_impedance_tomography(random):
    pytest.importorskip("skfem")
    p = problems.impedance(5)
    step = 1e-6 * random.standard_normal((5, 5))
    np.testing.assert_allclose(
        p.options["jacobian"](p.x) @ step.ravel(), (p.model(p.x + step) - p.model(p.x - step)) / 2, atol=1e-12
    )
    weighted = dtomo.sample(p.model, p.b, samples=40, **p.options)
    assert np.corrcoef(weighted.mean.ravel(), p.x.ravel())[0, 1] > 0.9
    gibbs = dtomo.sample(
        p.model, p.b, samples=40, warmup=3, hyperprior=(1, 1e-9), jacobian=p.options["jacobian"], x0=p.options["x0"]
    )
    assert gibbs.noise_precision == pytest.approx(p.options["noise_precision"], rel=0.4)


def test_a_free_direction_is_improper():
    with pytest.raises(dtomo.DtomoError, match="improper"):
        dtomo.sample(
            lambda x: x[:1] + x[1:],
            [1.0],
            jacobian=lambda x: np.ones((1, 2)),
            x0=np.zeros(2),
            prior="flat",
            noise_precision=1,
        )
