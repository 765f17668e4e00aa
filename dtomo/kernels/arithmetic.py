"""The two steps of vector arithmetic that NumPy would take several passes over memory for."""

import numpy as np

from dtomo import recycling
from dtomo.kernels import team
from dtomo.kernels.compiling import kernel
from dtomo.kernels.lanes import convert, load, multiply_add, store, zeros

WORTH_A_KERNEL = 1 << 21  # elements
RUN = 1 << 24  # elements that one thread sums. Fixed, so that the sum does not depend on the threads.
SUMS = (0.0,) * 16  # side by side, so that an addition need not wait for the one before


def suits_the_kernels(first: np.ndarray, second: np.ndarray) -> bool:
    if first.size < WORTH_A_KERNEL:
        return False
    is_alike = first.shape == second.shape and first.dtype == second.dtype == np.float32
    return is_alike and first.flags.c_contiguous and second.flags.c_contiguous


def add_scaled(start: np.ndarray, direction: np.ndarray, factor: float) -> np.ndarray:
    """start + direction · factor, rounded exactly as NumPy's two operations round it."""
    total = recycling.empty(start.shape)

    def add(span: slice) -> None:
        _add_scaled(total.reshape(-1)[span], start.reshape(-1)[span], direction.reshape(-1)[span], np.float32(factor))

    team.share_out_pass(add, total.size, total.nbytes)
    return total


def inner_product(left: np.ndarray, right: np.ndarray) -> np.float64:
    """Of float32 values, in float64."""

    def of_a_run(first: int) -> np.float64:
        sums = np.empty(len(SUMS))
        _inner_product(sums, left.reshape(-1)[first : first + RUN], right.reshape(-1)[first : first + RUN])
        return sums.sum()

    return np.sum(team.each(of_a_run, range(0, left.size, RUN)))


@kernel
def _add_scaled(total: np.ndarray, start: np.ndarray, direction: np.ndarray, factor: np.float32) -> None:
    for index in range(len(total)):
        total[index] = start[index] + direction[index] * factor


@kernel
def _inner_product(sums: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    whole = len(left) - len(left) % len(SUMS)
    totals = zeros(SUMS)
    for index in range(0, whole, len(SUMS)):
        a = convert(load(left, index, SUMS), np.float64)
        b = convert(load(right, index, SUMS), np.float64)
        totals = multiply_add(a, b, totals)
    store(sums, 0, totals)
    for index in range(whole, len(left)):
        sums[0] += np.float64(left[index]) * right[index]
