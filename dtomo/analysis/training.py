"""Training λ and τ on a problem whose solution is known, for use on others like it."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dtomo.analysis.study import KnownMatrix, Study
from dtomo.analysis.svd import flat
from dtomo.errors import DtomoError, one_of, positive_number, whole_number
from dtomo.operators import Operator
from dtomo.operators.matrix_sources import OperatorLike
from dtomo.options.option import checked
from dtomo.options.signatures import with_options
from dtomo.options.solve_options import IterationOptions, MethodName, Relaxation

NEAR_THE_BEST = 1.01
# The relaxations that are tried, as shares of the largest that converges.
TRIED_SHARES = np.array([0.01, 0.02, 0.035, 0.06, 0.09, 0.125, 0.18, 0.25, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98])


@with_options
def train_relaxation(
    A: OperatorLike,
    b: ArrayLike,
    x: ArrayLike,
    *,
    method: MethodName = "sirt",
    iterations: int = 300,
    **options: Unpack[IterationOptions],
) -> float:
    """The fixed relaxation λ that first comes within 1% of the least error that any λ reaches.

    Parameters
    ----------
    A : matrix or Operator
        A small system's matrix.
    b : array_like
        Its noisy data.
    x : array_like
        The true solution.
    iterations : int, default 300
        How far each λ is followed.

    Returns
    -------
    float
        λ, for the option `relaxation`.

    Examples
    --------
    >>> import dtomo
    >>> A, b, x = dtomo.problems.phillips(16).with_noise(0.05)
    >>> 0 < dtomo.analysis.train_relaxation(A, b, x, iterations=30) < 2
    True
    """
    study = Study(A, b, {**options, "method": method})
    if "relaxation" not in study.method.takes:
        raise DtomoError(f"method {method!r} has no relaxation to train.")
    truth = flat("x", x, study.A.shape[1])

    def error_of(iterate: np.ndarray) -> float:
        return float(np.linalg.norm(iterate - truth))

    relaxations = study.method.largest_relaxation() * TRIED_SHARES
    errors = np.array([study.run(iterations, error_of, relaxation=relaxation) for relaxation in relaxations])
    is_near = errors <= NEAR_THE_BEST * errors.min()
    first = int(np.argmax(is_near.any(axis=0)))
    return float(relaxations[np.argmin(errors[:, first])])


@with_options
def train_tau(
    A: KnownMatrix,
    x: ArrayLike,
    noise_norm: float,
    *,
    method: MethodName = "sirt",
    stop: str = "discrepancy",
    relaxation: Relaxation = "auto",
    iterations: int = 300,
    draws: int = 5,
    **options: Unpack[IterationOptions],
) -> float:
    """The factor τ with which a stopping rule fires at the best iterate.

    Parameters
    ----------
    A : matrix or Operator
        A small system's matrix.
    x : array_like
        A true solution, from which noisy data are made.
    noise_norm : float
        The norm of the noise that is added.
    stop : {"discrepancy", "monotone"}, default "discrepancy"
        The rule.
    iterations : int, default 300
        How far each run is followed.
    draws : int, default 5
        How many draws of the noise τ is averaged over.

    Returns
    -------
    float
        τ, for the option `tau`.

    Examples
    --------
    >>> import dtomo
    >>> problem = dtomo.problems.phillips(32).with_noise(0.05)
    >>> 0.5 < dtomo.analysis.train_tau(problem.A, problem.x, problem.noise_norm, iterations=50) < 1.5
    True
    """
    truth = flat("x", x, A.shape[1])
    noise_norm = positive_number("noise_norm", noise_norm)
    one_of("stop", stop, ("discrepancy", "monotone"))
    matrix = A.to_scipy() if isinstance(A, Operator) else A
    random = np.random.default_rng(checked(IterationOptions, options)["seed"])
    taus = []
    for _ in range(whole_number("draws", draws)):
        noise = random.standard_normal(A.shape[0])
        b = matrix @ truth + noise * (noise_norm / np.linalg.norm(noise))
        study = Study(A, b, {**options, "method": method, "relaxation": relaxation})
        found = np.array([np.zeros_like(truth), *study.run(iterations, np.array)])
        residuals = b - (matrix @ found.T).T

        tested = np.linalg.norm(residuals, axis=1)  # what the rule compares with τ δ
        if stop == "monotone":
            previous = residuals[:-1]
            tested[1:] = 0.5 * (previous * (previous + residuals[1:])).sum(axis=1) / tested[:-1]
        best = max(1, int(np.argmin(np.linalg.norm(found - truth, axis=1))))
        taus.append((tested[best] + tested[best - 1]) / (2 * noise_norm))  # between the best and the one before it
    return float(np.mean(taus))
