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
    total, factor = load(values, 0, lanes), values[0]
    for _ in range(ROUNDS):
        total = multiply_add(factor, total, factor)
    store(values, 0, total)


@cache
def multiply_adds_a_second() -> float:
    width = 12 * (16 if "avx512f" in processor_features() else 8)  # twelve registers hide the latency
    return ROUNDS * width / fastest(lambda: _spin(np.full(width, 0.5, np.float32), (np.float32(0),) * width))


def speed(updates: float, seconds: float, multiply_adds: int) -> str:
    """An update is one voxel in one view, and needs at least `multiply_adds`."""
    share = updates * multiply_adds / seconds / multiply_adds_a_second()
    return f"{updates / seconds / 1e9:.2g} GUPS, {share:.0%} of the core's limit"
