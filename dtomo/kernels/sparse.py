"""Products and Kaczmarz sweeps with a block of CSR rows. Right-hand sides are the SIMD lanes.

The loops do not check indices: whoever makes a `Rows` answers for them.
"""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline, kernel
from dtomo.kernels.lanes import if_above, lanes_for, load, multiply_add, prefetch_lanes, store, zeros
from dtomo.kernels.layout import padded_lanes

LOOKAHEAD = 12  # entries between asking for a vector and using it


class Rows:
    """CSR rows over `columns` columns, with no explicit zeros and no duplicates."""

    __slots__ = ("columns", "data", "indices", "indptr")

    def __init__(self, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, columns: int) -> None:
        self.data, self.columns = np.ascontiguousarray(data), columns
        self.indices = np.ascontiguousarray(indices, np.int32 if columns < 2**31 else np.int64)
        self.indptr = np.ascontiguousarray(indptr, np.int64)

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def __sizeof__(self) -> int:  # how Dask learns that this is costly to move
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        """Shares the memory of a clean SciPy CSR matrix."""
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.data, self.indices, self.indptr), shape=(len(self), self.columns))

    def raised(self, power: int | None) -> "Rows":
        """Every entry as |entry| ** power. None leaves them as they are."""
        return self if power is None else Rows(abs(self.data) ** power, self.indices, self.indptr, self.columns)

    def multiply(self, x: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """A[chosen] @ x, for x of shape (n,) or (n, k)."""
        return self._product(_multiply, _multiply_one, x, chosen, len(self) if chosen is None else len(chosen))

    def multiply_transposed(self, y: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        return self._product(_scatter, _scatter_one, y, chosen, self.columns)

    def _product(self, many: Any, one: Any, values: np.ndarray, chosen: np.ndarray | None, length: int) -> np.ndarray:
        matrix = self.data, self.indices, self.indptr, np.arange(len(self)) if chosen is None else chosen
        if values.ndim == 1:
            result = np.zeros(length, values.dtype)
            one(result, np.ascontiguousarray(values), *matrix)
            return result
        lanes = lanes_for(values.shape[1], values.dtype)
        padded = padded_lanes(values, len(lanes))
        result = np.zeros((length, padded.shape[1]), values.dtype)
        many(result, padded, *matrix, lanes)
        return np.ascontiguousarray(result[:, : values.shape[1]])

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
    lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
    data, indices = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("data", "indices"))
    return Rows(data, indices, lengths.cumsum(), blocks[0].columns)


@inline
def _span(indptr: Any, row: int) -> Any:
    return np.uintp(indptr[row]), np.uintp(indptr[row + 1])  # unsigned, to spare Numba's test for negative indices


@kernel
def _multiply_one(y: Any, x: Any, data: Any, indices: Any, indptr: Any, chosen: Any) -> None:
    one, zero = np.uintp(1), y.dtype.type(0)
    for place in range(len(chosen)):
        entry, stop = _span(indptr, chosen[place])
        even = odd = zero  # two sums, so that an addition need not wait for the one before
        while entry + one < stop:
            even += data[entry] * x[np.uintp(indices[entry])]
            odd += data[entry + one] * x[np.uintp(indices[entry + one])]
            entry += one + one
        if entry < stop:
            even += data[entry] * x[np.uintp(indices[entry])]
        y[place] = even + odd


@kernel
def _scatter_one(x: Any, y: Any, data: Any, indices: Any, indptr: Any, chosen: Any) -> None:
    for place in range(len(chosen)):
        start, stop = _span(indptr, chosen[place])
        value = y[place]
        for entry in range(start, stop):
            x[np.uintp(indices[entry])] += data[entry] * value


@inline
def _ask_ahead(array: Any, indices: Any, entry: Any, first: int, lanes: Any) -> None:
    later: Any = min(np.intp(entry) + LOOKAHEAD, len(indices) - 1)
    prefetch_lanes(array, indices[np.uintp(later)] * array.shape[1] + first, len(lanes))


@inline
def _gather(total: Any, x: Any, data: Any, indices: Any, start: Any, stop: Any, first: int, lanes: Any) -> Any:
    for entry in range(start, stop):
        _ask_ahead(x, indices, entry, first, lanes)
        total = multiply_add(data[entry], load(x, indices[entry] * x.shape[1] + first, lanes), total)
    return total


@kernel
def _multiply(y: Any, x: Any, data: Any, indices: Any, indptr: Any, chosen: Any, lanes: Any) -> None:
    count = x.shape[1]
    for first in range(0, count, len(lanes)):
        for place in range(len(chosen)):
            start, stop = _span(indptr, chosen[place])
            store(y, place * count + first, _gather(zeros(lanes), x, data, indices, start, stop, first, lanes))


@kernel
def _scatter(x: Any, y: Any, data: Any, indices: Any, indptr: Any, chosen: Any, lanes: Any) -> None:
    count = x.shape[1]
    for first in range(0, count, len(lanes)):
        for place in range(len(chosen)):
            start, stop = _span(indptr, chosen[place])
            value = load(y, place * count + first, lanes)
            for entry in range(start, stop):
                _ask_ahead(x, indices, entry, first, lanes)
                at = indices[entry] * count + first
                store(x, at, multiply_add(data[entry], value, load(x, at, lanes)))


@kernel
def _sweep(
    x: Any, b: Any, data: Any, indices: Any, indptr: Any, order: Any, relaxation: float, low: Any, high: Any, lanes: Any
) -> None:
    count = x.shape[1]
    for place in range(len(order)):
        start, stop = _span(indptr, order[place])
        norm2 = 0.0
        for entry in range(start, stop):
            norm2 += np.float64(data[entry]) ** 2
        if norm2 == 0:
            continue
        for first in range(0, count, len(lanes)):
            predicted = _gather(zeros(lanes), x, data, indices, start, stop, first, lanes)
            step = (load(b, place * count + first, lanes) - predicted) * (relaxation / norm2)
            for entry in range(start, stop):
                at = indices[entry] * count + first
                value = multiply_add(data[entry], step, load(x, at, lanes))
                if len(low):
                    least = load(low, at if len(low) > 1 else first, lanes)
                    most = load(high, at if len(high) > 1 else first, lanes)
                    value = if_above(value, most, most, if_above(least, value, least, value))
                store(x, at, value)
