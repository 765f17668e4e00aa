"""What a task does with blocks of an explicit matrix: the two products, and a sweep of Kaczmarz's method."""

from dataclasses import dataclass

import numpy as np

from dtomo.kernels.sparse import Rows, stack_rows
from dtomo.operators.sweeps import Limit, Sweep, swept


@dataclass(frozen=True)
class TileSelection:
    """How a run sees the rows start…stop − 1: perhaps only some of them, and perhaps raised to a power."""

    start: int
    stop: int
    power: int | None
    subset: tuple[int, int] | None  # its index, and the number of subsets
    rays_per_view: int
    view_ranks: np.ndarray | None

    def rows(self) -> np.ndarray | None:
        """The rows in the subset, counted from `start`, or None if all rows count."""
        if self.subset is None:
            return None
        index, count = self.subset
        views = np.arange(self.start, self.stop) // self.rays_per_view
        ranks = views if self.view_ranks is None else self.view_ranks[views]
        return np.flatnonzero(ranks % count == index)

    def row_count(self) -> int:
        rows = self.rows()
        return self.stop - self.start if rows is None else len(rows)


def multiply(block: Rows, x: np.ndarray, selection: TileSelection) -> np.ndarray:
    return block.raised(selection.power).multiply(x, selection.rows())


def multiply_transposed(block: Rows, y: np.ndarray, selection: TileSelection) -> np.ndarray:
    return block.raised(selection.power).multiply_transposed(y, selection.rows())


def take_rows(y: np.ndarray, selection: TileSelection) -> np.ndarray:
    """The data that belong to a subset's rows."""
    return y[selection.rows()]


def sweep_blocks(
    x: np.ndarray, b: np.ndarray, low: Limit, high: Limit, sweep: Sweep, selections: list[TileSelection], *blocks: Rows
) -> np.ndarray:
    """Kaczmarz over consecutive row blocks, for `x` and `b` of any shape with the same lanes."""
    rows = stack_rows([_selected(block, selection) for block, selection in zip(blocks, selections, strict=True)])

    def source(numbers: np.ndarray) -> tuple[Rows, np.ndarray]:
        return rows, numbers

    start = x.reshape(rows.columns, -1)
    data = b.reshape(len(rows), start.shape[1])
    order = sweep.order(source, len(rows), first_row=selections[0].start)
    return swept(start, data, low, high, source, order, sweep.relaxation).reshape(x.shape)


def _selected(block: Rows, selection: TileSelection) -> Rows:
    if selection.subset is not None:
        block = Rows.of(block.to_scipy()[selection.rows()])
    return block.raised(selection.power)
