"""The diagonal weights T and M that tell the simultaneous methods apart, and the spectral radius of T AᵀM A.

M is taken from the rows without the user's weights, or it would divide those out again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.random import normal
from dtomo.errors import DtomoError
from dtomo.operators import Operator

Weights = tuple[Vector | float, Vector | float]
MOST_LANCZOS_STEPS = 60


def landweber(A: Operator) -> Weights:
    return 1.0, 1.0


def cimmino(A: Operator, rows: int | None = None) -> Weights:
    return 1.0, A.reweighted(0).row_sums(2).reciprocal() * (1 / (rows or A.shape[0]))


def cav(A: Operator) -> Weights:
    return 1.0, (A.reweighted(0).entrywise(2) @ A.column_sums(0)).reciprocal()


def drop(A: Operator) -> Weights:
    return A.column_sums(0).reciprocal(), A.reweighted(0).row_sums(2).reciprocal()


def sirt(A: Operator) -> Weights:
    return A.reweighted(2).column_sums().reciprocal(), A.reweighted(0).row_sums().reciprocal()


def spectral_radius(A: Operator, weights: Weights, seed: int, evaluate: Callable[[Any], Any]) -> float:
    """By Lanczos on T^½ AᵀM A T^½. The power method can stay far too low, and a step of 1.9 / ρ then diverges."""
    T, M = weights
    root = T.map(np.sqrt) if isinstance(T, Vector) else 1.0
    v = normal(A.domain, (seed, 0)) + 1.0  # the ones are near the answer for a matrix without negative entries
    v, previous = v / v.norm(), None
    diagonal: list[float] = []
    beside: list[float] = []
    radius = 0.0
    for _ in range(MOST_LANCZOS_STEPS):
        w = (A.T @ ((A @ (v * root)) * M)) * root
        alpha = w.dot(v)
        w = w - alpha * v if previous is None else w - alpha * v - previous * beside[-1]
        beta = w.norm()
        previous, v, alpha, beta = evaluate((v, w / beta, alpha, beta))
        diagonal.append(float(np.ravel(alpha.value)[0]))
        if not np.isfinite(diagonal[-1]):
            raise DtomoError(f"The entries of A are too large or too small for {A.dtype}. Scale A, or use float64.")
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        beside.append(float(np.ravel(beta.value)[0]))
        radius = float(values[-1])
        if beside[-1] * abs(vectors[-1, -1]) <= 1e-3 * radius:  # bounds the distance to an eigenvalue
            break
    return radius
