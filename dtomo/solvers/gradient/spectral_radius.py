"""The spectral radius of T AᵀM A, for diagonal T and M. A gradient step longer than two over it diverges."""

import numpy as np

from dtomo.blocks import Evaluate, Vector
from dtomo.blocks.random import normal
from dtomo.errors import DtomoError
from dtomo.operators import Operator

Diagonal = Vector | float
MOST_LANCZOS_STEPS = 60
TOLERANCE = 1e-3


def spectral_radius(A: Operator, T: Diagonal, M: Diagonal, seed: int, evaluate: Evaluate) -> float:
    """By Lanczos on T^½ AᵀM A T^½. The power method can stay far too low, and a step of 1.9 / ρ then diverges."""
    root: Diagonal = 1.0
    if isinstance(T, Vector):
        root = T.map(np.sqrt)
    v = normal(A.domain, (seed, 0)) + 1.0  # the ones are near the answer for a matrix without negative entries
    v = v / v.norm()
    previous = None
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    radius = 0.0
    for _ in range(MOST_LANCZOS_STEPS):
        w = (A.T @ ((A @ (v * root)) * M)) * root
        alpha = w.dot(v)
        w = w - alpha * v
        if previous is not None:
            w = w - previous * off_diagonal[-1]
        beta = w.norm()
        previous, v, alpha, beta = evaluate((v, w / beta, alpha, beta))

        diagonal.append(float(np.ravel(alpha.value)[0]))
        if not np.isfinite(diagonal[-1]):
            raise DtomoError(f"The entries of A are too large or too small for {A.dtype}. Scale A, or use float64.")
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal, -1))
        off_diagonal.append(float(np.ravel(beta.value)[0]))
        radius = float(values[-1])
        distance_to_an_eigenvalue = off_diagonal[-1] * abs(vectors[-1, -1])  # at most
        if distance_to_an_eigenvalue <= TOLERANCE * radius:
            break
    return radius
