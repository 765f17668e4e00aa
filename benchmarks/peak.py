"""The core's limit: multiply-adds on registers, with nothing to load."""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.measuring import fastest
from dtomo.kernels.compiling import kernel, processor_features
from dtomo.kernels.lanes import load, multiply_add, store

ROUNDS = 20_000_000


@kernel
def _spin(values: Any, lanes: Any) -> None:
    width, factor = len(lanes), values[0]
    a, b, c = load(values, 0, lanes), load(values, width, lanes), load(values, 2 * width, lanes)
    for _ in range(ROUNDS):
        a, b, c = multiply_add(factor, a, factor), multiply_add(factor, b, factor), multiply_add(factor, c, factor)
    store(values, 0, a + b + c)


@cache
def multiply_adds_a_second() -> float:
    width = 4 * (16 if "avx512f" in processor_features() else 8)  # three sums of four registers hide the latency
    return ROUNDS * 3 * width / fastest(lambda: _spin(np.full(3 * width, 0.5, np.float32), (np.float32(0),) * width))


def speed(updates: float, seconds: float, multiply_adds: int) -> str:
    """An update is one voxel in one view, and needs at least `multiply_adds`."""
    share = updates * multiply_adds / seconds / multiply_adds_a_second()
    return f"{updates / seconds / 1e9:.2g} GUPS, {share:.0%} of the core's limit"
