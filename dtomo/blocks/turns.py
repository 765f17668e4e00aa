"""Long calls that take turns at a worker's cores, so that no core waits for storage.

While one call computes, the one before it finishes writing, or the next one reads.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from dtomo.blocks.nodes import Value
from dtomo.kernels import team
from dtomo.store import write_behind

CALLS_A_CORE = 2  # that are under way


@dataclass(frozen=True)
class ReadFirst(Generic[Value]):
    """A call in two parts: `read` fetches its data, and returns the call that computes with them."""

    read: Callable[[], Callable[[], Value]]

    def __call__(self) -> Value:
        return self.read()()


class Cores:
    """Those of one worker."""

    def __init__(self, count: int) -> None:
        self._under_way = threading.Semaphore(CALLS_A_CORE * count)
        self._computing = threading.Semaphore(count)

    def run(self, call: Callable[[], Value], interrupt: Callable[[], None]) -> Value:
        """`call()`, in its turn. `interrupt` raises if it has been given up meanwhile."""
        with self._under_way:
            if isinstance(call, ReadFirst):
                call = call.read()
            with write_behind.allowed(), self._computing:
                interrupt()
                value = call()
                del call  # with the data that it has read
                return value


def with_a_team(threads: int, call: Callable[[], Value]) -> Value:
    """`call()`, which keeps its place until it has ended."""
    with team.of(threads):
        return call()
