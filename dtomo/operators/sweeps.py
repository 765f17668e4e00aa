"""One pass of Kaczmarz's method inside one task, over rows that are stored or are built as they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtomo.blocks.random import generator
from dtomo.blocks.regions import region_of
from dtomo.blocks.space import Region
from dtomo.blocks.vector import Vector
from dtomo.kernels.lanes import lanes_for
from dtomo.kernels.layout import padded_lanes
from dtomo.kernels.sparse import Rows

# Gives, for some row numbers, rows that hold them and their numbers there.
RowSource = Callable[[np.ndarray], tuple[Rows, np.ndarray]]
ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Sweep:
    """`direction` is forward, backward or random. `copy` numbers the sweeps that may run side by side."""

    relaxation: float
    direction: str = "forward"
    bounds: tuple[Any, Any] | None = None
    key: tuple[int, ...] = (0,)
    copy: int = 0

    def home(self, place: int) -> int:
        """Each copy has homes of its own, or fusion would run the copies one after the other."""
        return place + self.copy * 1_000_000

    def limits(self, region: Region, home: int) -> list[Any]:
        return [region_of(b, region, home) if isinstance(b, Vector) else b for b in self.bounds or (None, None)]

    def order(self, source: RowSource, count: int, piece: int) -> np.ndarray:
        rows = np.arange(count)
        if self.direction != "random":
            return rows if self.direction == "forward" else rows[::-1].copy()
        parts = [source(some) for some in _batches(rows)]
        norms = np.concatenate([np.zeros(0), *(_squared_norms(block, places) for block, places in parts)])
        return generator(*self.key, piece).choice(count, count, p=norms / norms.sum()) if norms.any() else rows


def _squared_norms(rows: Rows, places: np.ndarray) -> np.ndarray:
    """`places` are consecutive."""
    edges = rows.indptr[places[0] : places[-1] + 2]
    squares = rows.data[edges[0] : edges[-1]].astype(np.float64) ** 2
    return np.bincount(np.repeat(np.arange(len(places)), np.diff(edges)), squares, len(places))


def _batches(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[first : first + ROWS_AT_ONCE] for first in range(0, len(rows), ROWS_AT_ONCE))


def swept(
    x: np.ndarray, b: np.ndarray, low: Any, high: Any, source: RowSource, order: np.ndarray, relaxation: float
) -> np.ndarray:
    """A copy of `x` (n, k) after the rows in `order`, for the data `b` (m, k)."""
    count = x.shape[1]
    width = len(lanes_for(count, x.dtype))
    x, b = padded_lanes(x.copy(), width), padded_lanes(b, width)
    limits = [np.zeros((0, x.shape[1]), x.dtype)] * 2
    if low is not None or high is not None:
        given = [np.asarray(sign * np.inf if v is None else v, x.dtype) for v, sign in ((low, -1), (high, 1))]
        length = len(x) if any(limit.ndim for limit in given) else 1
        shaped = (np.broadcast_to(v.reshape(len(x), -1) if v.ndim else v, (length, count)) for v in given)
        limits = [padded_lanes(limit, width) for limit in shaped]
    # The kernel clips only what a row touches, so whatever starts outside the bounds is clipped after the first row.
    unclipped = len(limits[0]) > 0 and bool((x < limits[0]).any() or (x > limits[1]).any())
    for some in _batches(order):
        rows, places = source(some)
        if unclipped and (lengths := rows.indptr[places + 1] - rows.indptr[places]).any():
            head = int(np.flatnonzero(lengths)[0]) + 1
            rows.sweep(x, b[some[:head]], places[:head], relaxation, *limits)
            np.clip(x, *limits, out=x)
            some, places, unclipped = some[head:], places[head:], False
        rows.sweep(x, b[some], places, relaxation, *limits)
    return np.ascontiguousarray(x[:, :count])
