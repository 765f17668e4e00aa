"""Products and Kaczmarz sweeps with a block of CSR rows. Right-hand sides are the SIMD lanes.

The loops do not check indices: whoever makes a `Rows` answers for them.
"""

from math import inf
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtomo import recycling
from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import (
    Index,
    Lanes,
    LaneShape,
    if_above,
    lanes_for,
    load,
    multiply_add,
    prefetch,
    prefetch_lanes,
    store,
    zeros,
)
from dtomo.kernels.layout import padded_lanes
from dtomo.kernels.sparse_tiles import Tiles

if TYPE_CHECKING:
    from scipy.sparse import csr_array, csr_matrix

LOOKAHEAD = 12  # entries between asking for a vector and using it
STREAM_AHEAD = 512  # the same for the entries themselves, which the processor does not foresee beyond a page
USES_BEFORE_TILING = 1  # A block that streams is used only once.

ONE, TWO, THREE, FOUR = map(np.uintp, (1, 2, 3, 4))  # a plain 1 is signed, and would not leave a sum unsigned

CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # data, indices, indptr


class _Entries(NamedTuple):
    data: np.ndarray
    indices: np.ndarray


class Rows:
    """CSR rows over `columns` columns, with no explicit zeros and no duplicates.

    A block that keeps being multiplied with many vectors lays itself out as `Tiles`, and goes back when its rows are
    asked for. It holds one layout at a time, and both give the same bits.
    """

    __slots__ = ("_layout", "_patience", "_wide_uses", "columns", "indptr")

    def __init__(self, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int) -> None:
        index_type = np.int32 if columns < 2**31 else np.int64
        self.columns = columns
        self.indptr: np.ndarray = np.ascontiguousarray(indptr, np.int64)
        self._layout: _Entries | Tiles = _Entries(np.ascontiguousarray(data), np.ascontiguousarray(indices, index_type))
        self._wide_uses = 0  # in a row
        self._patience: float = USES_BEFORE_TILING

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __sizeof__(self) -> int:  # how Dask learns that this is costly to move
        return sum(array.nbytes for array in self._layout) + self.indptr.nbytes

    @property
    def data(self) -> np.ndarray:
        return self._entries().data

    @property
    def indices(self) -> np.ndarray:
        return self._entries().indices

    def _entries(self) -> _Entries:
        """For a use that tiles would not serve."""
        self._wide_uses = 0
        return self._in_rows()

    def _in_rows(self) -> _Entries:
        layout = self._layout
        if isinstance(layout, Tiles):
            layout = self._layout = _Entries(*layout.in_rows(self.indptr))
            self._patience *= 8  # so that a method which wants both does not go to and fro
        return layout

    def _tiles(self, values: np.ndarray) -> Tiles | None:
        """The layout for a product with `values`, unless that is the rows."""
        layout = self._layout
        if not Tiles.may_pay(int(self.indptr[-1]), self.columns, values):
            return None
        if isinstance(layout, Tiles):
            return layout
        self._wide_uses += 1
        if self._wide_uses <= self._patience:
            return None
        tiles = Tiles.of(*layout, self.indptr, self.columns)
        if tiles is None:
            self._patience = inf
        else:
            self._layout = tiles
        return tiles

    @classmethod
    def of(cls, matrix: "csr_array | csr_matrix") -> "Rows":
        """Shares the memory of a clean SciPy CSR matrix."""
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    def to_scipy(self) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((self.data, self.indices, self.indptr), shape=(len(self), self.columns))

    def raised(self, power: int | None) -> "Rows":
        """Every entry as |entry| ** power. None leaves them as they are."""
        if power is None:
            return self
        return Rows(abs(self.data) ** power, self.indices, self.indptr, self.columns)

    def multiply(self, x: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """A[chosen] @ x, for x of shape (n,) or (n, k)."""
        length = len(self) if chosen is None else len(chosen)
        return self._product(x, chosen, length, transposed=False)

    def multiply_transposed(self, y: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """A[chosen].T @ y, for y of shape (m,) or (m, k)."""
        return self._product(y, chosen, self.columns, transposed=True)

    def _product(self, values: np.ndarray, chosen: np.ndarray | None, length: int, *, transposed: bool) -> np.ndarray:
        if values.ndim == 1:
            result = np.zeros(length, values.dtype)
            of_one = _scatter_one if transposed else _multiply_one
            of_one(result, np.ascontiguousarray(values), *self._entries(), self.indptr, self._numbers(chosen))
            return result
        systems = values.shape[1]
        lanes = lanes_for(systems, values.dtype)
        padded = padded_lanes(values, len(lanes))
        result = recycling.zeros((length, padded.shape[1]), values.dtype)
        if chosen is None and (tiles := self._tiles(padded)):
            tiles.add_product(result, padded, lanes, transposed=transposed)
        else:
            entries = self._in_rows() if chosen is None else self._entries()
            of_many = _scatter if transposed else _multiply
            of_many(result, padded, *entries, self.indptr, self._numbers(chosen), lanes)
        return np.ascontiguousarray(result[:, :systems])

    def _numbers(self, chosen: np.ndarray | None) -> np.ndarray:
        return np.arange(len(self)) if chosen is None else chosen

    def sweep(
        self, x: np.ndarray, b: np.ndarray, order: np.ndarray, relaxation: float, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Project `x` (n, k) in place onto the rows in `order`, for which `b` holds the data, one after another.

        k is a whole number of vectors. `low` and `high` hold a row for each unknown, one row for all, or none.
        """
        lanes = lanes_for(x.shape[1], x.dtype)
        _sweep(x, b, self.data, self.indices, self.indptr, order, relaxation, low, high, lanes)


def stack_rows(blocks: list[Rows]) -> Rows:
    """Blocks of equal width, one under the other."""
    if len(blocks) == 1:
        return blocks[0]
    row_lengths = [np.diff(block.indptr) for block in blocks]
    indptr = np.concatenate([[0], *row_lengths]).cumsum()
    data = np.concatenate([block.data for block in blocks])
    indices = np.concatenate([block.indices for block in blocks])
    return Rows(data, indices, indptr, blocks[0].columns)


@inline
def _span(indptr: np.ndarray, row: int) -> tuple[np.uintp, np.uintp]:
    """Where a row's entries start and stop: unsigned, to spare Numba's test for negative indices."""
    return np.uintp(indptr[row]), np.uintp(indptr[row + 1])


@inline
def _prefetch_entries(data: np.ndarray, indices: np.ndarray, entry: np.uintp) -> None:
    prefetch(data, np.intp(entry) + STREAM_AHEAD)
    prefetch(indices, np.intp(entry) + STREAM_AHEAD)


@kernel
def _multiply_one(
    y: np.ndarray, x: np.ndarray, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, chosen: np.ndarray
) -> None:
    zero = y.dtype.type(0)
    for i in range(len(chosen)):
        entry, stop = _span(indptr, chosen[i])
        # Four sums, so that an addition need not wait for the one before.
        a = b = c = d = zero
        while entry + THREE < stop:
            a += data[entry] * x[np.uintp(indices[entry])]
            b += data[entry + ONE] * x[np.uintp(indices[entry + ONE])]
            c += data[entry + TWO] * x[np.uintp(indices[entry + TWO])]
            d += data[entry + THREE] * x[np.uintp(indices[entry + THREE])]
            _prefetch_entries(data, indices, entry)
            entry += FOUR
        for rest in range(entry, stop):
            a += data[rest] * x[np.uintp(indices[rest])]
        y[i] = (a + b) + (c + d)


@kernel
def _scatter_one(
    x: np.ndarray, y: np.ndarray, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, chosen: np.ndarray
) -> None:
    for i in range(len(chosen)):
        entry, stop = _span(indptr, chosen[i])
        value = y[i]
        while entry + THREE < stop:
            for own in (entry, entry + ONE, entry + TWO, entry + THREE):
                x[np.uintp(indices[own])] += data[own] * value
            _prefetch_entries(data, indices, entry)
            entry += FOUR
        for rest in range(entry, stop):
            x[np.uintp(indices[rest])] += data[rest] * value


@inline
def _prefetch_ahead(x: np.ndarray, indices: np.ndarray, entry: int, first_system: int, lanes: LaneShape) -> None:
    """Ask for the unknown that a later entry needs. The processor cannot foresee it."""
    later = min(int(np.intp(entry)) + LOOKAHEAD, len(indices) - 1)
    prefetch_lanes(x, indices[np.uintp(later)] * x.shape[1] + first_system, len(lanes))


@inline
def _add_row_product(
    total: Lanes,
    x: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    start: Index,
    stop: Index,
    first_system: int,
    lanes: LaneShape,
) -> Lanes:
    """`total`, plus the row whose entries run from `start` to `stop` times a vector's worth of x's columns."""
    for entry in range(start, stop):
        _prefetch_ahead(x, indices, entry, first_system, lanes)
        total = multiply_add(data[entry], load(x, indices[entry] * x.shape[1] + first_system, lanes), total)
    return total


@kernel
def _multiply(
    y: np.ndarray,
    x: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    chosen: np.ndarray,
    lanes: LaneShape,
) -> None:
    systems = x.shape[1]
    for first_system in range(0, systems, len(lanes)):
        for i in range(len(chosen)):
            start, stop = _span(indptr, chosen[i])
            at = i * systems + first_system
            store(y, at, _add_row_product(zeros(lanes), x, data, indices, start, stop, first_system, lanes))


@kernel
def _scatter(
    x: np.ndarray,
    y: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    chosen: np.ndarray,
    lanes: LaneShape,
) -> None:
    systems = x.shape[1]
    for first_system in range(0, systems, len(lanes)):
        for i in range(len(chosen)):
            start, stop = _span(indptr, chosen[i])
            value = load(y, i * systems + first_system, lanes)
            for entry in range(start, stop):
                _prefetch_ahead(x, indices, entry, first_system, lanes)
                at = indices[entry] * systems + first_system
                store(x, at, multiply_add(data[entry], value, load(x, at, lanes)))


@kernel
def _sweep(
    x: np.ndarray,
    b: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    order: np.ndarray,
    relaxation: float,
    low: np.ndarray,
    high: np.ndarray,
    lanes: LaneShape,
) -> None:
    """For each row a, x ← x + relaxation · (b − a·x) / ‖a‖² · a. The unknowns that it moves are then clipped."""
    systems = x.shape[1]
    for i in range(len(order)):
        start, stop = _span(indptr, order[i])
        norm_squared = 0.0
        for entry in range(start, stop):
            norm_squared += np.float64(data[entry]) ** 2
        if norm_squared == 0:
            continue
        for first_system in range(0, systems, len(lanes)):
            predicted = _add_row_product(zeros(lanes), x, data, indices, start, stop, first_system, lanes)
            residual = load(b, i * systems + first_system, lanes) - predicted
            step = residual * (relaxation / norm_squared)
            for entry in range(start, stop):
                at = indices[entry] * systems + first_system
                value = multiply_add(data[entry], step, load(x, at, lanes))
                if len(low):
                    least = load(low, at if len(low) > 1 else first_system, lanes)
                    most = load(high, at if len(high) > 1 else first_system, lanes)
                    lifted = if_above(least, value, least, value)
                    value = if_above(value, most, most, lifted)
                store(x, at, value)
