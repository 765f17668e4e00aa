"""Training λ and τ on a problem whose solution is known, for use on others like it."""

from typing import Any

import numpy as np

from dtomo.analysis.iterates import Trial
from dtomo.analysis.svd import flat
from dtomo.errors import DtomoError, one_of, positive_number, whole_number

NEAR_THE_BEST = 1.01
SHARES_OF_THE_LIMIT = np.array(
    [0.01, 0.02, 0.035, 0.06, 0.09, 0.125, 0.18, 0.25, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98]
)


def train_relaxation(A: Any, b: Any, x: Any, *, method: str = "sirt", iterations: int = 300, **options: Any) -> float:
    """The fixed λ that first comes within 1% of the least error that any λ reaches, for noisy `b` and the true `x`."""
    trial = Trial(A, b, method, **options)
    if not trial.method.takes("relaxation"):
        raise DtomoError(f"method {method!r} has no relaxation to train.")
    truth, limit = flat("x", x, trial.A.shape[1]), 2 / (getattr(trial.solver, "spectral_radius", None) or 1)
    steps = limit * SHARES_OF_THE_LIMIT
    errors = np.array([trial.run(iterations, step, lambda found: np.linalg.norm(found - truth)) for step in steps])
    near = errors <= NEAR_THE_BEST * errors.min()
    first = int(np.argmax(near.any(axis=0)))
    return float(steps[np.argmin(errors[:, first])])


def train_tau(
    A: Any,
    x: Any,
    noise_norm: float,
    *,
    method: str = "sirt",
    stop: str = "discrepancy",
    relaxation: Any = "auto",
    iterations: int = 300,
    draws: int = 5,
    seed: int = 0,
    **options: Any,
) -> float:
    """The τ with which `stop`, discrepancy or monotone, fires at the best iterate, as a mean over `draws` of the
    noise.
    """
    truth, norm = flat("x", x, A.shape[1]), positive_number("noise_norm", noise_norm)
    is_monotone = one_of("stop", stop, ("discrepancy", "monotone")) == "monotone"
    matrix, random, taus = A.to_scipy() if hasattr(A, "to_scipy") else A, np.random.default_rng(seed), []
    for _ in range(whole_number("draws", draws)):
        noise = random.standard_normal(A.shape[0])
        b = matrix @ truth + noise * (norm / np.linalg.norm(noise))
        found = np.array([0 * truth, *Trial(A, b, method, seed=seed, **options).run(iterations, relaxation, np.array)])
        residuals = b - (matrix @ found.T).T
        tested = np.linalg.norm(residuals, axis=1)
        if is_monotone:
            tested[1:] = 0.5 * (residuals[:-1] * (residuals[:-1] + residuals[1:])).sum(axis=1) / tested[:-1]
        best = max(1, int(np.argmin(np.linalg.norm(found - truth, axis=1))))
        taus.append((tested[best] + tested[best - 1]) / (2 * norm))  # between the best iterate and the one before it
    return float(np.mean(taus))
