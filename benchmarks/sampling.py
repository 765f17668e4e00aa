"""Posterior samples of one 128² slice on one core, and of small nonlinear models."""

from importlib.util import find_spec

import astra
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

import dtomo
from benchmarks.measuring import Rows, fastest, one_core
from dtomo.sampling.diagnostics import effective_size

SIDE, VIEWS, NOISE, PRIOR, TOLERANCE, SAMPLES = 128, 180, 4.0, 200.0, 1e-4, 256
ANGLES = np.linspace(0, 180, VIEWS, endpoint=False)


def run() -> Rows:
    A = dtomo.projector(dtomo.ParallelBeam(ANGLES, (1, SIDE)))
    random = np.random.default_rng(0)
    b = (A @ dtomo.problems.shepp_logan(SIDE) + random.normal(0, NOISE**-0.5, (VIEWS, SIDE))).astype(np.float32)
    geometry = astra.create_proj_geom("parallel", 1, SIDE, np.radians(ANGLES))
    peer = astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(SIDE, SIDE)))
    line = scipy.sparse.eye_array(SIDE + 1, SIDE) - scipy.sparse.eye_array(SIDE + 1, SIDE, k=-1)
    D = scipy.sparse.vstack(
        [scipy.sparse.kron(line, scipy.sparse.eye_array(SIDE)), scipy.sparse.kron(scipy.sparse.eye_array(SIDE), line)]
    ).tocsr()
    H = LinearOperator((SIDE**2,) * 2, lambda x: NOISE * (peer.T @ (peer @ x)) + PRIOR * (D.T @ (D @ x)), dtype=float)
    steps = []

    def loop() -> None:  # the same system as ours, for the step from the mode
        pull = NOISE**0.5 * (peer.T @ random.standard_normal(b.size))
        pull = pull + PRIOR**0.5 * (D.T @ random.standard_normal(D.shape[0]))
        cg(H, pull, rtol=TOLERANCE, callback=steps.append)

    with one_core():
        options = {"noise_precision": NOISE, "prior_precision": PRIOR, "tolerance": TOLERANCE}
        dtomo.sample(A, b, samples=64, max_iterations=1, **options)
        ours = fastest(lambda: dtomo.sample(A, b, samples=SAMPLES, **options), 1, warm=False) / SAMPLES
        theirs = fastest(loop, 2, warm=False)
        yield (
            "Samples a second, one 128² slice, 180 views",
            f"{1 / ours:.1f}, or **{theirs / ours:.0f}×** SciPy's CG over ASTRA",
            "20×",
        )
        figure = f"{_cuqi(peer, b, len(steps) // 2) / ours:.0f}×" if find_spec("cuqi") else "not installed"
        yield "Beside CUQIpy's LinearRTO over ASTRA, at as many iterations", figure, "20×"

    for name in ("banana", "exponential"):
        problem = getattr(dtomo.problems, name)()
        posterior = dtomo.sample(problem.model, problem.b, samples=2000, **problem.options)
        figure = (
            f"{posterior.effective_samples / posterior.model_evaluations:.3f}, "
            f"against {_adaptive_metropolis(problem):.3f} for adaptive Metropolis"
        )
        yield f"Effective samples for each call of the model or its Jacobian: {name}", figure, ""


def _cuqi(peer, b: np.ndarray, iterations: int) -> float:
    import cuqi

    image = cuqi.geometry.Image2D((SIDE, SIDE), visual_only=True)
    model = cuqi.model.LinearModel(
        lambda x: peer @ x, lambda y: peer.T @ y, range_geometry=b.size, domain_geometry=image
    )
    x = cuqi.distribution.GMRF(np.zeros(SIDE**2), PRIOR, geometry=image, name="x")
    y = cuqi.distribution.Gaussian(model @ x, 1 / NOISE, name="y")
    sampler = cuqi.sampler.LinearRTO(cuqi.distribution.JointDistribution(x, y)(y=b.ravel()), maxit=iterations, tol=0)
    return fastest(lambda: sampler.sample(2), 1, warm=False) / 2


def _adaptive_metropolis(problem, steps: int = 40_000) -> float:
    """Haario, Saksman and Tamminen's: the proposal is the chain's own covariance so far, times 2.4² / 2."""

    def energy(x: np.ndarray) -> float:
        return 0.5 * problem.options["noise_precision"] * np.sum((problem.model(x) - problem.b) ** 2)

    random, chain, root = np.random.default_rng(0), np.empty((steps, 2)), 0.01 * np.eye(2)
    x, level = problem.x, energy(problem.x)
    for step in range(steps):
        trial = x + root @ random.standard_normal(2)
        if np.log(random.random()) < level - (proposed := energy(trial)):
            x, level = trial, proposed
        chain[step] = x
        if step % 200 == 199:
            root = np.linalg.cholesky(2.4**2 / 2 * np.cov(chain[:step].T) + 1e-12 * np.eye(2))
    kept = chain[steps // 4 :]
    return min(effective_size(values[None]) for values in kept.T) / len(kept)
