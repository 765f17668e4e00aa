"""Equations ∫ K(s, t) f(t) dt = g(s), by the midpoint rule. A is a dense NumPy matrix."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dtomo.errors import one_of, whole_number
from dtomo.problems.problem import Problem

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]  # K(s, t), for a column of s and a row of t
Solution = Callable[[np.ndarray], np.ndarray]  # f(t)


def _midpoints(count: int, start: float, stop: float) -> np.ndarray:
    """The middles of `count` equal parts of an interval."""
    count = whole_number("The size", count)
    return start + (np.arange(count) + 0.5) * (stop - start) / count


def _discretised(
    kernel: Kernel, solution: Solution, n: int, start: float, stop: float, s: np.ndarray | None = None
) -> Problem[np.ndarray]:
    """The equation on n values of t from `start` to `stop`. Unless `s` is given, it takes the same values."""
    t = _midpoints(n, start, stop)
    if s is None:
        s = t
    A = kernel(s[:, None], t) * (stop - start) / n
    x = solution(t)
    return Problem(A, A @ x, x)


def _constant_and_ramp(n: int) -> np.ndarray:
    """Two columns, which span the straight lines."""
    return np.stack([np.ones(n), np.arange(1.0, n + 1)], axis=1)


def shaw(n: int = 64) -> Problem[np.ndarray]:
    """Light through a slit: severely ill-posed.

    K(s, t) = (cos s + cos t)² (sin u / u)², with u = π (sin s + sin t), for angles s and t from −π/2 to π/2. The
    solution is the sum of two Gaussians.

    Parameters
    ----------
    n : int, default 64
        The number of unknowns, and of data.

    Returns
    -------
    Problem
        With a dense `A` of shape (n, n), and exact data.

    Examples
    --------
    >>> import numpy as np
    >>> from dtomo import problems
    >>> A, b, x = problems.shaw(32)
    >>> print(np.linalg.cond(A) > 1e12)
    True
    """

    def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        amplitude = (np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))
        return amplitude**2

    def intensity(t: np.ndarray) -> np.ndarray:
        return 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)

    return _discretised(kernel, intensity, n, -np.pi / 2, np.pi / 2)


def phillips(n: int = 64) -> Problem[np.ndarray]:
    """A raised cosine, blurred by itself.

    The solution is f(t) = 1 + cos(π t / 3) for −3 < t < 3, and zero elsewhere. K(s, t) = f(s − t), and both s and t run
    from −6 to 6.

    Parameters
    ----------
    n : int, default 64
        The number of unknowns, and of data.

    Returns
    -------
    Problem
        With a dense `A` of shape (n, n), and exact data.

    Examples
    --------
    >>> from dtomo import problems
    >>> problems.phillips(6).x.round(2)
    array([0. , 0. , 1.5, 1.5, 0. , 0. ])
    """

    def bump(t: np.ndarray) -> np.ndarray:
        return np.where(abs(t) < 3, 1 + np.cos(np.pi * t / 3), 0)

    def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return bump(s - t)

    return _discretised(kernel, bump, n, -6, 6)


def gravity(n: int = 100, *, depth: float = 0.25, step: bool = False) -> Problem[np.ndarray]:
    """The vertical field of gravity above a line of mass.

    K(s, t) = d / (d² + (s − t)²)^(3/2) at the depth d, for s and t from 0 to 1. The solution is the density
    sin(π t) + sin(2π t) / 2.

    Parameters
    ----------
    n : int, default 100
        The number of unknowns, and of data.
    depth : float, default 0.25
        How far below the measurements the mass lies. The deeper, the worse the problem is posed.
    step : bool, default False
        Add one to the second half of the density, and give the two halves as `augment`.

    Returns
    -------
    Problem
        With a dense `A` of shape (n, n), and exact data.

    Examples
    --------
    >>> from dtomo import problems
    >>> problems.gravity(4, step=True).augment
    array([[1., 0.],
           [1., 0.],
           [0., 1.],
           [0., 1.]])
    """

    def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return depth * (depth**2 + (s - t) ** 2) ** -1.5

    def density(t: np.ndarray) -> np.ndarray:
        values = np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t)
        if step:
            values[n // 2 :] += 1
        return values

    problem = _discretised(kernel, density, n, 0, 1)
    if not step:
        return problem
    halves = np.zeros((n, 2))
    halves[: n // 2, 0] = 1
    halves[n // 2 :, 1] = 1
    return replace(problem, augment=halves)


def deriv2(n: int = 32, *, solution: str = "linear") -> Problem[np.ndarray]:
    """The second derivative, by its Green's function: mildly ill-posed.

    K(s, t) is s (t − 1) for s < t and t (s − 1) otherwise, for s and t from 0 to 1. Then f is the second derivative
    of g.

    Parameters
    ----------
    n : int, default 32
        The number of unknowns, and of data.
    solution : {"linear", "exponential"}, default "linear"
        f(t) = t, or f(t) = eᵗ.

    Returns
    -------
    Problem
        With a dense `A` of shape (n, n), and exact data. `augment` holds a constant and a ramp.

    Examples
    --------
    >>> from dtomo import problems
    >>> problems.deriv2(4).x
    array([0.125, 0.375, 0.625, 0.875])
    """
    solution = one_of("solution", solution, ("linear", "exponential"))

    def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.where(s < t, s * (t - 1), t * (s - 1))

    def second_derivative(t: np.ndarray) -> np.ndarray:
        return np.exp(t) if solution == "exponential" else t

    problem = _discretised(kernel, second_derivative, n, 0, 1)
    return replace(problem, augment=_constant_and_ramp(n))


def boundary(n: int = 32, *, rectangular: bool = False) -> Problem[np.ndarray]:
    """K = t exp(−s t²), which vanishes at t = 0 where the solution, 1 + t + sin(2t) / 4, does not.

    Parameters
    ----------
    n : int, default 32
        The number of unknowns.
    rectangular : bool, default False
        By default t and s run from 0 to π, with n values each. If true, t runs to π/2 and there are 2n values of s.

    Returns
    -------
    Problem
        With a dense `A` of shape (n, n) or (2n, n), and exact data. `augment` holds a constant and a ramp.

    Examples
    --------
    >>> from dtomo import problems
    >>> problem = problems.boundary(16, rectangular=True)
    >>> problem.A.shape, problem.augment.shape
    ((32, 16), (16, 2))
    """

    def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
        return t * np.exp(-s * t**2)

    def solution(t: np.ndarray) -> np.ndarray:
        return 1 + t + np.sin(2 * t) / 4

    if rectangular:
        problem = _discretised(kernel, solution, n, 0, np.pi / 2, s=_midpoints(2 * n, 0, np.pi))
    else:
        problem = _discretised(kernel, solution, n, 0, np.pi)
    return replace(problem, augment=_constant_and_ramp(n))


def spectrum(n: int = 100, thicknesses: int = 60, *, subspace: str = "exact") -> Problem[np.ndarray]:
    """An X-ray tube's spectrum from its attenuation by many thicknesses. The model is our own.

    K(s, t) = exp(−0.1 s / t³) is the share that passes a thickness s at the energy t, which runs from 0.15 to 1. In
    the solution, a smooth continuum carries two lines at known energies.

    Parameters
    ----------
    n : int, default 100
        The number of energies, which are the unknowns.
    thicknesses : int, default 60
        The number of data. The thicknesses grow geometrically from 0.005 to 20.
    subspace : {"exact", "gauss", "delta"}, default "exact"
        What `augment` holds for each line: its true shape, a Gaussian half as wide again, or a one at the nearest
        energy. The last two know only where the lines are, as a user would.

    Returns
    -------
    Problem
        With a dense `A` of shape (thicknesses, n), and exact data. `augment` has a column for each line.

    Examples
    --------
    >>> from dtomo import problems
    >>> problem = problems.spectrum(50, 20)
    >>> problem.A.shape, problem.augment.shape
    ((20, 50), (50, 2))
    """
    one_of("subspace", subspace, ("exact", "gauss", "delta"))
    lowest_energy = 0.15
    line_energies = [0.45, 0.62]
    line_heights = [3.0, 1.5]
    line_width = 0.012

    energies = _midpoints(n, lowest_energy, 1)
    distances = abs(energies[:, None] - line_energies)  # a column for each line
    lines = np.exp(-((distances / line_width) ** 2))
    subspaces = {
        "exact": lines,
        "gauss": np.exp(-((distances / (1.5 * line_width)) ** 2)),
        "delta": (np.arange(n)[:, None] == distances.argmin(axis=0)).astype(float),
    }

    def transmission(thickness: np.ndarray, energy: np.ndarray) -> np.ndarray:
        return np.exp(-thickness * 0.1 / energy**3)

    def intensity(energy: np.ndarray) -> np.ndarray:
        continuum = 6 * (energy - lowest_energy) * (1 - energy)
        return continuum + lines @ line_heights

    s = np.geomspace(0.005, 20, whole_number("thicknesses", thicknesses))
    problem = _discretised(transmission, intensity, n, lowest_energy, 1, s)
    return replace(problem, augment=subspaces[subspace])
