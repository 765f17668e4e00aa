"""Large arrays whose memory is used again.

Every step of a solver makes the same few large arrays and drops the last step's. Memory that comes fresh from the
system must be cleared page by page, which on a virtual machine can take longer than the product that fills it. So
the memory of a dropped array is kept for some seconds, for the next array of its size.
"""

import math
import os
import threading
import time
import weakref
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

LEAST_BYTES = 1 << 22  # the C library keeps smaller pieces itself
MOST_WASTE = 1.35  # a piece may serve an array that is this much smaller
KEPT_SECONDS = 4.0
ALIGNMENT = 4096  # a page, from which a disk can take an array without a copy


class _Idle(NamedTuple):
    memory: np.ndarray
    since: float


# An array may die at any moment, also while its thread holds the lock. So it only ever appends to `_returned`.
_returned: deque[_Idle] = deque()
_idle: list[_Idle] = []
_lock = threading.Lock()
_lent = weakref.WeakValueDictionary[int, np.ndarray]()
_sweeper: threading.Thread | None = None


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An uninitialised array, as `np.empty` gives."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LEAST_BYTES:
        return np.empty(shape, dtype)
    with _lock:
        memory = _take(size + ALIGNMENT)
        start = -memory.ctypes.data % ALIGNMENT
        # Through a memoryview, so that all views of the array hold on to `root` and not to the memory itself.
        root = np.frombuffer(memory.data[start : start + size], dtype)
        _lent[id(root)] = root
        _keep_sweeping()
    weakref.finalize(root, _give_back, memory).atexit = False
    return root.reshape(shape)


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def _give_back(memory: np.ndarray) -> None:
    _returned.append(_Idle(memory, time.monotonic()))


def _collect() -> None:
    while _returned:
        _idle.append(_returned.popleft())


def _take(size: int) -> np.ndarray:
    _collect()
    fitting = [number for number, idle in enumerate(_idle) if size <= len(idle.memory) <= MOST_WASTE * size]
    if not fitting:
        return np.empty(size, np.uint8)
    # The smallest, and of those the one used last, so that any that are too many grow old and go.
    best = min(reversed(fitting), key=lambda number: len(_idle[number].memory))
    return _idle.pop(best).memory


def _keep_sweeping() -> None:
    global _sweeper
    if _sweeper is None or not _sweeper.is_alive():
        _sweeper = threading.Thread(target=_sweep, name="dtomo-recycling", daemon=True)
        _sweeper.start()


def _sweep() -> None:
    """Let go of what nobody has wanted, for as long as anything is lent or kept."""
    global _sweeper
    while True:
        time.sleep(KEPT_SECONDS / 4)
        with _lock:
            has_lent = bool(_lent)
            _collect()
            now = time.monotonic()
            _idle[:] = [idle for idle in _idle if now - idle.since < KEPT_SECONDS]
            if not has_lent and not _idle:
                _sweeper = None
                return


def _start_afresh() -> None:
    """In a forked child, the thread that may have held the lock is gone."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
