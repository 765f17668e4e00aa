"""Equations ∫ K(s, t) f(t) dt = g(s), by the midpoint rule. A is a dense NumPy matrix."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dtomo.errors import one_of, whole_number
from dtomo.problems.problem import Problem


def _midpoints(count: int, start: float, stop: float) -> np.ndarray:
    return start + (np.arange(whole_number("The size", count)) + 0.5) * (stop - start) / count


def _discretised(
    kernel: Callable[..., Any], solution: Callable[..., Any], n: int, start: float, stop: float, s: Any = None
) -> Problem:
    t = _midpoints(n, start, stop)
    A, x = kernel((t if s is None else s)[:, None], t) * (stop - start) / n, solution(t)
    return Problem(A, A @ x, x)


def _lines(n: int) -> np.ndarray:
    return np.stack([np.ones(n), np.arange(1.0, n + 1)], axis=1)


def shaw(n: int = 64) -> Problem:
    """Light through a slit: severely ill-posed."""

    def kernel(s: Any, t: Any) -> Any:
        return ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2

    return _discretised(
        kernel, lambda t: 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2), n, -np.pi / 2, np.pi / 2
    )


def phillips(n: int = 64) -> Problem:
    """A raised cosine, blurred by itself."""

    def bump(x: Any) -> Any:
        return np.where(abs(x) < 3, 1 + np.cos(np.pi * x / 3), 0)

    return _discretised(lambda s, t: bump(s - t), bump, n, -6, 6)


def gravity(n: int = 100, *, depth: float = 0.25, step: bool = False) -> Problem:
    """The field above a line of mass. `step` adds one to the second half, and gives the two halves as `augment`."""

    def density(t: Any) -> Any:
        return np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t) + step * (np.arange(n) >= n // 2)

    problem = _discretised(lambda s, t: depth * (depth**2 + (s - t) ** 2) ** -1.5, density, n, 0, 1)
    halves = np.stack([np.arange(n) < n // 2, np.arange(n) >= n // 2], axis=1).astype(float)
    return replace(problem, augment=halves) if step else problem


def deriv2(n: int = 32, *, solution: str = "linear") -> Problem:
    """The second derivative, by its Green's function. `solution` is linear, t, or exponential, eᵗ."""
    f = np.exp if one_of("solution", solution, ("linear", "exponential")) == "exponential" else np.array
    return replace(_discretised(lambda s, t: np.where(s < t, s * (t - 1), t * (s - 1)), f, n, 0, 1), augment=_lines(n))


def boundary(n: int = 32, *, rectangular: bool = False) -> Problem:
    """K = t exp(−s t²), which vanishes at t = 0 where the solution, 1 + t + sin(2t) / 4, does not.

    t and s run to π. If `rectangular`, t runs to π/2 and there are 2n values of s.
    """
    s = _midpoints(2 * n if rectangular else n, 0, np.pi)
    problem = _discretised(
        lambda s, t: t * np.exp(-s * t**2), lambda t: 1 + t + np.sin(2 * t) / 4, n, 0, np.pi / (1 + rectangular), s
    )
    return replace(problem, augment=_lines(n))


def spectrum(n: int = 100, thicknesses: int = 60) -> Problem:
    """An X-ray tube's spectrum from its attenuation by many thicknesses. The model is our own.

    A smooth continuum carries two lines at known energies, and `augment` holds a narrow Gaussian at each.
    """
    energies = _midpoints(n, 0.15, 1)
    lines = np.exp(-(((energies[:, None] - [0.45, 0.62]) / 0.012) ** 2))

    def intensity(t: Any) -> Any:
        return 6 * (t - 0.15) * (1 - t) + lines @ [3.0, 1.5]

    s = np.geomspace(0.005, 20, whole_number("thicknesses", thicknesses))
    return replace(_discretised(lambda s, t: np.exp(-s * 0.1 / t**3), intensity, n, 0.15, 1, s), augment=lines)
