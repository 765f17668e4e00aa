"""One pass of Kaczmarz's method inside one task, over rows that are stored or are built as they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dtomo.array_types import Region
from dtomo.blocks.nodes import Block
from dtomo.blocks.random import generator
from dtomo.blocks.regions import region_of
from dtomo.blocks.vector import Bounds, Vector
from dtomo.kernels.lanes import lanes_for
from dtomo.kernels.layout import padded_lanes
from dtomo.kernels.sparse import Rows

# Gives, for some row numbers, rows that hold them and their numbers there.
RowSource = Callable[[np.ndarray], tuple[Rows, np.ndarray]]
Limit = np.ndarray | float | None  # a bound inside a task: one for each unknown, one for all, or none

ROWS_AT_ONCE = 1024
HOMES_A_COPY = 1_000_000  # more than any vector has blocks


@dataclass(frozen=True)
class Sweep:
    """How to make one pass over the rows.

    `direction` is forward, backward or random, and `key` seeds the random one. `copy` numbers the sweeps that may
    run side by side.
    """

    relaxation: float
    direction: str = "forward"
    bounds: Bounds | None = None
    key: tuple[int, ...] = (0,)
    copy: int = 0

    def home(self, block: int) -> int:
        """Each copy has homes of its own, or fusion would run the copies one after the other."""
        return block + self.copy * HOMES_A_COPY

    def bounds_in(self, region: Region, home: int) -> list[Block | float | None]:
        """The lower and the upper bound for a task that holds `region`."""
        bounds = self.bounds or (None, None)
        return [region_of(bound, region, home) if isinstance(bound, Vector) else bound for bound in bounds]

    def without_bounds(self) -> "Sweep":
        """What a task is given. Its bounds come as arguments of their own, since they may be nodes."""
        return replace(self, bounds=None)

    def order(self, source: RowSource, count: int, first_row: int) -> np.ndarray:
        """The order in which to visit `count` rows. `first_row` gives each block of rows its own random draws."""
        numbers = np.arange(count)
        if self.direction == "forward":
            return numbers
        if self.direction != "random":
            return numbers[::-1].copy()
        # Rows are drawn with replacement, in proportion to their squared norms.
        norms = np.zeros(count)
        for batch in _batches(numbers):
            norms[batch] = _squared_norms(*source(batch))
        if not norms.any():
            return numbers
        return generator(*self.key, first_row).choice(count, count, p=norms / norms.sum())


def _squared_norms(rows: Rows, positions: np.ndarray) -> np.ndarray:
    """`positions` are consecutive."""
    edges = rows.indptr[positions[0] : positions[-1] + 2]
    squares = rows.data[edges[0] : edges[-1]].astype(np.float64) ** 2
    row_of_entry = np.repeat(np.arange(len(positions)), np.diff(edges))
    return np.bincount(row_of_entry, weights=squares, minlength=len(positions))


def _batches(numbers: np.ndarray) -> Iterator[np.ndarray]:
    for first in range(0, len(numbers), ROWS_AT_ONCE):
        yield numbers[first : first + ROWS_AT_ONCE]


def swept(
    x: np.ndarray, b: np.ndarray, low: Limit, high: Limit, source: RowSource, order: np.ndarray, relaxation: float
) -> np.ndarray:
    """A copy of `x` (n, k) after the rows in `order`, for the data `b` (m, k)."""
    count = x.shape[1]
    width = len(lanes_for(count, x.dtype))
    x = padded_lanes(x.copy(), width)
    b = padded_lanes(b, width)
    lower, upper = _kernel_limits(low, high, x, count, width)

    # The kernel clips only what a row touches, so whatever starts outside the bounds is clipped after the first row.
    is_unclipped = len(lower) > 0 and bool((x < lower).any() or (x > upper).any())
    for numbers in _batches(order):
        rows, positions = source(numbers)
        if is_unclipped:
            lengths = rows.indptr[positions + 1] - rows.indptr[positions]
            if lengths.any():
                head = int(np.flatnonzero(lengths)[0]) + 1  # up to the first row that has entries
                rows.sweep(x, b[numbers[:head]], positions[:head], relaxation, lower, upper)
                np.clip(x, lower, upper, out=x)
                numbers = numbers[head:]
                positions = positions[head:]
                is_unclipped = False
        rows.sweep(x, b[numbers], positions, relaxation, lower, upper)
    return np.ascontiguousarray(x[:, :count])


def _kernel_limits(low: Limit, high: Limit, x: np.ndarray, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds as the kernel takes them: both with no rows, with one for all unknowns, or with one for each.

    `x` holds `count` lanes, padded to a multiple of `width`.
    """
    if low is None and high is None:
        no_rows = np.zeros((0, x.shape[1]), x.dtype)
        return no_rows, no_rows
    lower = np.asarray(-np.inf if low is None else low, x.dtype)
    upper = np.asarray(np.inf if high is None else high, x.dtype)
    length = len(x) if lower.ndim or upper.ndim else 1

    def padded(limit: np.ndarray) -> np.ndarray:
        if limit.ndim:
            limit = limit.reshape(len(x), -1)
        return padded_lanes(np.broadcast_to(limit, (length, count)), width)

    return padded(lower), padded(upper)
