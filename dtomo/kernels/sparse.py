"""Products and Kaczmarz sweeps with a block of CSR rows. Right-hand sides are the SIMD lanes.

The loops do not check indices: whoever makes a `Rows` answers for them.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import (
    Index,
    Lanes,
    LaneShape,
    if_above,
    lanes_for,
    load,
    multiply_add,
    prefetch_lanes,
    store,
    zeros,
)
from dtomo.kernels.layout import padded_lanes

if TYPE_CHECKING:
    from scipy.sparse import csr_array, csr_matrix

LOOKAHEAD = 12  # entries between asking for a vector and using it

CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # data, indices, indptr

# A product's kernel takes the result, the vector, the matrix and the chosen rows: for one right-hand side, or many.
_ProductOfOne = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]
_ProductOfMany = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, LaneShape], None]


class Rows:
    """CSR rows over `columns` columns, with no explicit zeros and no duplicates."""

    __slots__ = ("columns", "data", "indices", "indptr")

    def __init__(self, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int) -> None:
        index_type = np.int32 if columns < 2**31 else np.int64
        self.columns = columns
        self.data: np.ndarray = np.ascontiguousarray(data)
        self.indices: np.ndarray = np.ascontiguousarray(indices, index_type)
        self.indptr: np.ndarray = np.ascontiguousarray(indptr, np.int64)

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __sizeof__(self) -> int:  # how Dask learns that this is costly to move
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes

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
        return self._product(_multiply, _multiply_one, x, chosen, length)

    def multiply_transposed(self, y: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """A[chosen].T @ y, for y of shape (m,) or (m, k)."""
        return self._product(_scatter, _scatter_one, y, chosen, self.columns)

    def _product(
        self, of_many: _ProductOfMany, of_one: _ProductOfOne, values: np.ndarray, chosen: np.ndarray | None, length: int
    ) -> np.ndarray:
        if chosen is None:
            chosen = np.arange(len(self))
        if values.ndim == 1:
            result: np.ndarray = np.zeros(length, values.dtype)
            of_one(result, np.ascontiguousarray(values), self.data, self.indices, self.indptr, chosen)
            return result
        systems = values.shape[1]
        lanes = lanes_for(systems, values.dtype)
        padded = padded_lanes(values, len(lanes))
        result = np.zeros((length, padded.shape[1]), values.dtype)
        of_many(result, padded, self.data, self.indices, self.indptr, chosen, lanes)
        return np.ascontiguousarray(result[:, :systems])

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


@kernel
def _multiply_one(
    y: np.ndarray, x: np.ndarray, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, chosen: np.ndarray
) -> None:
    one = np.uintp(1)  # a plain 1 is signed, and would not leave a sum unsigned
    zero = y.dtype.type(0)
    for i in range(len(chosen)):
        entry, stop = _span(indptr, chosen[i])
        # Two sums, so that an addition need not wait for the one before.
        even = zero
        odd = zero
        while entry + one < stop:
            even += data[entry] * x[np.uintp(indices[entry])]
            odd += data[entry + one] * x[np.uintp(indices[entry + one])]
            entry += one + one
        if entry < stop:
            even += data[entry] * x[np.uintp(indices[entry])]
        y[i] = even + odd


@kernel
def _scatter_one(
    x: np.ndarray, y: np.ndarray, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, chosen: np.ndarray
) -> None:
    for i in range(len(chosen)):
        start, stop = _span(indptr, chosen[i])
        value = y[i]
        for entry in range(start, stop):
            x[np.uintp(indices[entry])] += data[entry] * value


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
