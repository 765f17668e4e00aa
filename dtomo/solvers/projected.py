"""The small dense problem that a Krylov basis, and perhaps some extra vectors W, leave to be solved.

With V the search basis and U the image basis,

    A [V, W] = [U, Ũ] ⎡H  G⎤      r = [U, Ũ] ⎡g⎤      [V, W] = [V, Ṽ] ⎡I  C⎤
                      ⎣0  F⎦                 ⎣f⎦                      ⎣0  S⎦

G and g gain a row at each step. F and f come from what is left of A W and r outside U, and S likewise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# Gives α from the singular values, the data's coefficients on them, the norm of the rest, and the system's number.
Regulariser = Callable[[np.ndarray, np.ndarray, float, int], float]


def solve_projected(
    choose: Regulariser | None,
    eps: float,
    counts: tuple[int, int],
    image_triangle: Any,
    search_triangle: Any,
    *rows: Any,
) -> dict[str, np.ndarray]:
    """`rows` holds H's columns, then the rows of [G, g], then those of C. `counts` tells the first two apart."""
    steps, images = counts
    has_systems = np.ndim(rows[steps]) == 2
    solved = []
    for system in range(len(image_triangle)):
        own = [row[:, system] if has_systems else row for row in rows]
        extra = len(image_triangle[system]) - 1
        whole = np.zeros((images + extra + 1, steps + extra + 1))
        for step, column in enumerate(own[:steps]):
            whole[: len(column), step] = column
        whole[:images, steps:], whole[images:, steps:] = own[steps : steps + images], image_triangle[system]
        coordinates = np.eye(steps + extra)
        if extra:
            overlap = np.reshape(own[steps + images :], (steps, extra))
            coordinates = _orthonormal_coordinates(overlap, search_triangle[system], eps)
        y, residual, alpha = _tikhonov(whole[:, :-1] @ coordinates, whole[:, -1], choose, system, eps)
        solved.append((coordinates @ y, np.linalg.norm(residual), abs(residual[images - 1]), alpha))
    names = "coefficients", "residual_norm", "last_residual", "alpha"
    columns = (np.stack(values, axis=-1) for values in zip(*solved, strict=True))
    return {name: values if has_systems else values[..., 0][()] for name, values in zip(names, columns, strict=True)}


def _orthonormal_coordinates(overlap: np.ndarray, triangle: np.ndarray, eps: float) -> np.ndarray:
    """Coefficients on [V, W] of an orthonormal basis of their span. What W adds only by rounding is left out."""
    _, lengths, directions = np.linalg.svd(triangle)
    adds = lengths > eps**0.5
    on_w = directions[adds].T / lengths[adds]
    steps = len(overlap)
    return np.block([[np.eye(steps), -overlap @ on_w], [np.zeros((len(on_w), steps)), on_w]])


def _tikhonov(matrix: np.ndarray, data: np.ndarray, choose: Regulariser | None, system: int, eps: float) -> Any:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > eps * values.max(initial=0)
    left, values, right = left[:, kept], values[kept], right[kept]
    along = left.T @ data
    alpha = choose(values, along, float(np.linalg.norm(data - left @ along)), system) if choose and len(values) else 0.0
    y = right.T @ (values / (values**2 + alpha**2) * along)
    return y, data - matrix @ y, alpha
