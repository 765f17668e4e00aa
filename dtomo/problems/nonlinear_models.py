"""Nonlinear models of two unknowns, for `dtomo.sample`."""

import numpy as np

from dtomo.problems.problem import NonlinearProblem


def banana(*, a: float = 1.0, b: float = 1.0, correlation: float = 0.9) -> NonlinearProblem:
    """A Gaussian bent into a banana.

    Under the posterior, (x₁ / a, a x₂ + a b (x₁² + a²)) is normal, with zero means and unit variances.

    Parameters
    ----------
    a : float, default 1.0
        Stretches the banana along x₁, and narrows it along x₂.
    b : float, default 1.0
        How much it is bent. Zero leaves a Gaussian.
    correlation : float, default 0.9
        That of the two normal variables.

    Returns
    -------
    NonlinearProblem
        With data of zero and a flat prior. Its `x` is the most probable point.

    Examples
    --------
    >>> from dtomo import problems
    >>> problem = problems.banana()
    >>> problem.x
    array([ 0., -1.])
    >>> abs(problem.model(problem.x))
    array([0., 0.])
    """
    covariance = [[1, correlation], [correlation, 1]]
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))  # makes the two variables independent

    def model(x: np.ndarray) -> np.ndarray:
        straightened = [x[0] / a, a * x[1] + a * b * (x[0] ** 2 + a**2)]
        return whiten @ straightened

    def jacobian(x: np.ndarray) -> np.ndarray:
        derivatives = [[1 / a, 0], [2 * a * b * x[0], a]]
        return whiten @ derivatives

    mode = np.array([0, -b * a**2])
    options = {"jacobian": jacobian, "x0": np.zeros(2), "noise_precision": 1.0, "prior": "flat"}
    return NonlinearProblem(model, np.zeros(2), mode, options)


def exponential(*, sigma: float = 0.014, seed: int = 0) -> NonlinearProblem:
    """Growth towards a limit, x₁ (1 − exp(−x₂ t)), measured at t = 1, 3, … 19.

    Parameters
    ----------
    sigma : float, default 0.014
        The standard deviation of the noise in each measurement.
    seed : int, default 0
        Of the noise.

    Returns
    -------
    NonlinearProblem
        With ten noisy data and a flat prior. The true limit is 1, and the true rate 0.1.

    Examples
    --------
    >>> from dtomo import problems
    >>> problem = problems.exponential()
    >>> problem.model(problem.x)[:3].round(3)
    array([0.095, 0.259, 0.393])
    """
    t = np.arange(1.0, 20, 2)
    truth = np.array([1.0, 0.1])

    def model(x: np.ndarray) -> np.ndarray:
        return x[0] * (1 - np.exp(-x[1] * t))

    def jacobian(x: np.ndarray) -> np.ndarray:
        decay = np.exp(-x[1] * t)
        by_limit = 1 - decay
        by_rate = x[0] * t * decay
        return np.stack([by_limit, by_rate], axis=1)

    noise = sigma * np.random.default_rng(seed).standard_normal(len(t))
    options = {"jacobian": jacobian, "x0": truth.copy(), "noise_precision": sigma**-2, "prior": "flat"}
    return NonlinearProblem(model, model(truth) + noise, truth, options)
