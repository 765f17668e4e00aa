"""The direction of rotation of a scan whose header makes it a `VectorGeometry`, as a tilted axis does."""

from collections.abc import Callable
from math import ceil

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.loop import drive
from dtomo.driver.scheme import Scheme
from dtomo.geometry import VectorGeometry
from dtomo.geometry.leaning import turned_the_other_way
from dtomo.operators.choosing import make_projector
from dtomo.solvers.krylov.cgls import CGLS

# A trial is a quick reconstruction of a coarse copy of the scan.
TRIAL_SIDE = 32
TRIAL_VIEWS = 90
TRIAL_ITERATIONS = 15
CLEARLY_BETTER = 0.95


def is_reversed(geometry: VectorGeometry, read: Callable[[slice], np.ndarray]) -> tuple[bool, str]:
    """And a note. `read` gives all views of some rows. In doubt the direction is kept."""
    coarse, values = _coarse_copy(geometry, read)
    given = _misfit(coarse, values)
    other = _misfit(turned_the_other_way(coarse), values)
    fits_reversed = other < CLEARLY_BETTER * given
    return fits_reversed, (
        f"The direction of rotation is taken as {'reversed' if fits_reversed else 'given'}: a coarse volume leaves "
        f"{given:.2%} of the data unexplained as given, and {other:.2%} reversed."
    )


def _coarse_copy(geometry: VectorGeometry, read: Callable[[slice], np.ndarray]) -> tuple[VectorGeometry, np.ndarray]:
    """Columns are binned, and of each bin of rows only the middle one or two are read."""
    views, rows, columns = geometry.shape
    column_factor = ceil(columns / TRIAL_SIDE)
    row_factor = min(rows, max(column_factor, ceil(rows / TRIAL_SIDE)))
    used_rows = range(rows - rows % row_factor)
    used_columns = range(columns - columns % column_factor)
    used_views = slice(None, None, ceil(views / TRIAL_VIEWS))

    lines = []
    for first in used_rows[::row_factor]:
        middle = read(slice(first + (row_factor - 1) // 2, first + row_factor // 2 + 1))
        line = middle[used_views, :, : len(used_columns)].mean(axis=1)
        lines.append(line.reshape(len(line), -1, column_factor).mean(axis=2))
    some_views = VectorGeometry(geometry.vectors()[used_views], geometry.detector_shape)
    return some_views.windowed(used_rows, used_columns, (row_factor, column_factor)), np.stack(lines, axis=1)


def _misfit(geometry: VectorGeometry, values: np.ndarray) -> float:
    A = make_projector(geometry, geometry.grid())
    executor = Immediate()
    solver = CGLS(A, executor.evaluate(Vector.load(A.range, values)))
    norms = drive(Scheme(solver, [], TRIAL_ITERATIONS), executor).history["residual_norm"]
    return float(norms[-1] / norms[0]) if norms[0] else 0.0
