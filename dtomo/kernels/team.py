"""The threads that a plan gives to one task, among which the work on a large block is shared out.

Each thread fills its own part of the result, so that their number changes no value.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

LEAST_BYTES_A_THREAD = 1 << 22  # of a pass over memory, which else takes less time than starting the thread


class _Team(threading.local):
    threads = 1


_team = _Team()
_whole_process = threading.RLock()


@contextmanager
def of(threads: int) -> Iterator[None]:
    """Give the calling task `threads` threads. They are all of a worker's, so only one such task runs at a time."""
    if threads == 1:
        yield
        return
    with _whole_process:
        before = _team.threads
        _team.threads = threads
        try:
            yield
        finally:
            _team.threads = before


def each(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`work(item)` for each item. Within `work` there is no team."""
    if _team.threads == 1 or len(items) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(min(_team.threads, len(items)), "dtomo-team") as pool:
        return list(pool.map(work, items))


def share_out(work: Callable[[slice], object], length: int, most_threads: int | None = None) -> None:
    """`work(span)` for nearly equal spans that together cover `length`, one for each thread."""
    count = max(1, min(_team.threads, length, most_threads or length))
    if count == 1:
        work(slice(0, length))
        return
    edges = [length * piece // count for piece in range(count + 1)]
    each(work, [slice(start, stop) for start, stop in pairwise(edges)])


def share_out_pass(work: Callable[[slice], object], length: int, nbytes: int) -> None:
    """The same for a mere pass over `nbytes` of memory."""
    share_out(work, length, most_threads=max(1, nbytes // LEAST_BYTES_A_THREAD))
