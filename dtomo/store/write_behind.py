"""Letting a task compute on while the disk, or the network, takes the files that it has made."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

MOST_WAITING = 1.5  # times the largest file: one of those, and the small ones that come with it


class _Writes:
    """Those of one task, which are made in their order."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self.pool = pool
        self.waiting: dict[Future[None], int] = {}  # with their bytes
        self.largest = 0

    def add(self, write: Callable[[], None], nbytes: int) -> None:
        self.largest = max(self.largest, nbytes)
        self.wait_until(MOST_WAITING * self.largest - nbytes)
        self.waiting[self.pool.submit(write)] = nbytes

    def wait_until(self, most_bytes: float) -> None:
        while self.waiting and sum(self.waiting.values()) > most_bytes:
            oldest = next(iter(self.waiting))
            del self.waiting[oldest]
            oldest.result()


class _OfThisThread(threading.local):
    writes: _Writes | None = None


_own = _OfThisThread()


@contextmanager
def allowed() -> Iterator[None]:
    """Within it, this thread's writes go on in the background. At its end all are done, or one has raised."""
    with ThreadPoolExecutor(1, "dtomo-write") as pool:
        outer = _own.writes
        _own.writes = _Writes(pool)
        try:
            yield
            _own.writes.wait_until(-1)
        finally:
            _own.writes = outer


def make(write: Callable[[], None], nbytes: int) -> None:
    """Call `write`, which holds `nbytes` of memory: in the background if that is allowed, and else now."""
    if _own.writes is None:
        write()
    else:
        _own.writes.add(write, nbytes)
