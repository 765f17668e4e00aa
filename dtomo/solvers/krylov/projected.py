"""The small dense problem that a Krylov basis, and perhaps some extra vectors W, leave to be solved.

With V the search basis and U the image basis,

    A [V, W] = [U, Ũ] ⎡H  G⎤      r = [U, Ũ] ⎡g⎤      [V, W] = [V, Ṽ] ⎡I  C⎤
                      ⎣0  F⎦                 ⎣f⎦                      ⎣0  S⎦

G and g gain a row at each step. F and f come from what is left of A W and r outside U, and S likewise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from dtomo.rules.enough_steps import EnoughSteps
from dtomo.rules.hybrid_alpha import DiscrepancyAlpha

# Gives α from the singular values, the data's coefficients on them, the norm of the rest, and the system's number.
Regulariser = Callable[[np.ndarray, np.ndarray, float, int], float]


class ProjectedSolution(TypedDict):
    """With several systems, each of these has a last axis for them."""

    coefficients: np.ndarray  # on [V, W]
    residual_norm: np.ndarray
    last_residual: np.ndarray  # the size of the residual's part along the newest vector of U
    alpha: np.ndarray  # the strength of Tikhonov's penalty
    has_enough: np.ndarray  # one if no further Krylov vector would be used, and else zero


class _Fit(NamedTuple):
    y: np.ndarray
    residual: np.ndarray
    alpha: float
    has_enough: bool = False


def solve_projected(
    choose: Regulariser | None,
    enough: EnoughSteps | None,
    eps: float,
    counts: tuple[int, int],
    image_triangle: np.ndarray,
    search_triangle: np.ndarray | None,
    *rows: np.ndarray,
) -> ProjectedSolution:
    """`rows` holds H's columns, then the rows of [G, g], then those of C. `counts` tells the first two apart.

    `image_triangle` is [F, f], and `search_triangle` is S, or None without W. Both have the systems first.
    With the rule `enough`, the penalty spares W. Without it, the penalty is on ‖x‖.
    """
    steps, images = counts
    has_systems = np.ndim(rows[steps]) == 2
    fits = []
    for system in range(len(image_triangle)):
        own = [row[:, system] for row in rows] if has_systems else rows
        h_columns = own[:steps]
        g_rows = own[steps : steps + images]
        c_rows = own[steps + images :]
        matrix, data = _assembled(h_columns, g_rows, image_triangle[system])
        if enough:
            fits.append(_sparing_the_extras(matrix, data, steps, choose, enough, system, eps))
            continue

        # The penalty is on ‖x‖, which is the norm of the coefficients only in an orthonormal basis.
        if search_triangle is None:
            coordinates = np.eye(steps)
        else:
            extras = matrix.shape[1] - steps
            overlap = np.reshape(c_rows, (steps, extras))
            coordinates = _orthonormal_coordinates(overlap, search_triangle[system], eps)
        fit = _tikhonov(matrix @ coordinates, data, choose, system, eps)
        fits.append(_Fit(coordinates @ fit.y, fit.residual, fit.alpha))

    def joined(by_system: Sequence[ArrayLike]) -> np.ndarray:
        values = np.stack(by_system, axis=-1)
        if has_systems:
            return values
        return values[..., 0][()]  # the last index makes a number of an array with no axes

    return ProjectedSolution(
        coefficients=joined([fit.y for fit in fits]),
        residual_norm=joined([np.linalg.norm(fit.residual) for fit in fits]),
        last_residual=joined([abs(fit.residual[images - 1]) for fit in fits]),
        alpha=joined([fit.alpha for fit in fits]),
        has_enough=joined([float(fit.has_enough) for fit in fits]),
    )


def _assembled(
    h_columns: Sequence[np.ndarray], g_rows: Sequence[np.ndarray], triangle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix [H, G; 0, F] and the data [g; f], for one system."""
    steps = len(h_columns)
    images = len(g_rows)
    augmented = np.zeros((images + len(triangle), steps + len(triangle)))
    for step, column in enumerate(h_columns):
        augmented[: len(column), step] = column
    augmented[:images, steps:] = g_rows
    augmented[images:, steps:] = triangle
    return augmented[:, :-1], augmented[:, -1]


def _orthonormal_coordinates(overlap: np.ndarray, triangle: np.ndarray, eps: float) -> np.ndarray:
    """Coefficients on [V, W] of an orthonormal basis of their span. What W adds only by rounding is left out.

    `overlap` is C, and `triangle` is S.
    """
    _, lengths, directions = np.linalg.svd(triangle)
    is_new = lengths > eps**0.5
    on_w = directions[is_new].T / lengths[is_new]
    on_v = -overlap @ on_w  # takes out of the new vectors what lies in V
    steps, extras = overlap.shape
    return np.block([[np.eye(steps), on_v], [np.zeros((extras, steps)), on_w]])


def _sparing_the_extras(
    matrix: np.ndarray,
    data: np.ndarray,
    steps: int,
    choose: Regulariser | None,
    enough: EnoughSteps,
    system: int,
    eps: float,
) -> _Fit:
    """The penalty is on the coefficients of V alone, and only as many of V are used as are `enough`."""
    on_v = matrix[:, :steps]
    on_w = matrix[:, steps:]

    # W fits what it can at no cost, so V is left with what lies outside the range of A W.
    inverse = np.linalg.pinv(on_w, eps * len(matrix))
    outside = np.eye(len(matrix)) - on_w @ inverse
    reduced = outside @ on_v
    rest = outside @ data

    # The last column of R holds what each vector in turn takes out of the residual, and then what remains.
    triangle = np.asarray(np.linalg.qr(np.column_stack([reduced, rest]), mode="r"))
    least_residuals = np.sqrt(np.cumsum(triangle[::-1, -1] ** 2))[::-1]
    found = enough(least_residuals, on_w.shape[1], system)
    used = steps
    if found is not None:
        used = found.steps
        choose = DiscrepancyAlpha(found.residual_norm)

    fit = _tikhonov(reduced[:, :used], rest, choose, system, eps)
    y = np.pad(fit.y, (0, steps - used))
    coefficients = np.concatenate([y, inverse @ (data - on_v @ y)])
    return _Fit(coefficients, data - matrix @ coefficients, fit.alpha, has_enough=found is not None)


def _tikhonov(matrix: np.ndarray, data: np.ndarray, choose: Regulariser | None, system: int, eps: float) -> _Fit:
    """The y with the least ‖matrix y − data‖² + α² ‖y‖². Without `choose`, α is zero."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    above_rounding = values > eps * values.max(initial=0)
    left = left[:, above_rounding]
    values = values[above_rounding]
    right = right[above_rounding]

    along = left.T @ data
    alpha = 0.0
    if choose and len(values):
        norm_outside = float(np.linalg.norm(data - left @ along))
        alpha = choose(values, along, norm_outside, system)
    damped_inverse = values / (values**2 + alpha**2)
    y = right.T @ (damped_inverse * along)
    return _Fit(y, data - matrix @ y, alpha)
