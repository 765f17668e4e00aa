"""Whose turn it is. A job that waits is only a record: it gets a thread and a client when it may start.

What a job needs of the memory is known only once it is planned. So the first in line is started alone, and asks for
its share. If that is not free, its thread ends, and it waits again with its share known.
"""

import threading
import time
from collections import deque
from collections.abc import Callable

from dtomo.errors import duration
from dtomo.service.job_records import JobRecord
from dtomo.service.status import MOST_ENDED_JOBS

WHOLE_ENDED_JOBS = 200  # that keep their events and their picture
JOBS_AT_ONCE = 8, 32  # least and most. In between, one for each thread. Each costs the scheduler some sockets.
NOTABLE_WAIT_SECONDS = 10.0


class NotItsTurn(Exception):
    """The job's share of the memory is not free."""


class JobQueue:
    """Only the scheduler's event loop changes it, but for `reserve`.

    `start` gives a job a thread, after which `leave` must follow.
    """

    def __init__(self, start: Callable[[JobRecord], None]) -> None:
        self.records: dict[str, JobRecord] = {}  # all, the oldest first
        self.unfinished: dict[str, JobRecord] = {}
        self.active: dict[str, JobRecord] = {}  # those that have a thread
        self._ended: deque[JobRecord] = deque()
        self._start = start
        self._turns = threading.Lock()

    def add(self, record: JobRecord) -> None:
        self.records[record.id] = record
        if record.ended is None:
            self.unfinished[record.id] = record
        else:
            self._ended.append(record)

    def workers_wanted(self) -> int:
        return max((record.min_workers for record in self.unfinished.values()), default=0)

    def forget_shares(self) -> None:
        """They are shares of other workers than there are now."""
        for record in self._waiting():
            record.share = None

    def _waiting(self) -> list[JobRecord]:
        return [record for record in self.unfinished.values() if record.id not in self.active]

    def advance(self, workers: int, threads: int, *, may_start: bool) -> list[JobRecord]:
        """Start the next job, if it may. Returns those that are to end without having begun.

        First come, first served, so that small jobs cannot keep a large one waiting. But one that lacks workers
        stands aside.
        """
        given_up = []
        first = None
        for record in self._waiting():
            has_its_workers = _count_workers(record, workers)
            if record.control.cancel.is_set() or (record.control.pause.is_set() and not record.control.stop.is_set()):
                given_up.append(record)
            elif has_its_workers and first is None:
                first = record
        least, most = JOBS_AT_ONCE
        has_a_place = len(self.active) < min(max(least, threads), most)
        is_one_starting = any(record.state == "queued" for record in self.active.values())
        if first and may_start and has_a_place and not is_one_starting and self._is_free(first.share or 0.0):
            with self._turns:
                self.active[first.id] = first
            self._start(first)
        return given_up

    def _is_free(self, share: float) -> bool:
        taken = sum(record.share or 0.0 for record in self.active.values() if record.state == "running")
        return taken + share <= 1

    def reserve(self, record: JobRecord, share: float) -> None:
        """In the job's thread. Raises NotItsTurn, or else the job is running."""
        with self._turns:
            if record.state == "running":  # and has gone back to its checkpoint
                return
            record.share = share
            if not self._is_free(share):
                raise NotItsTurn
            record.state = "running"

    def leave(self, record: JobRecord, state: str) -> None:
        """The job has no thread any more. It has ended, unless the `state` is queued."""
        with self._turns:
            self.active.pop(record.id, None)
        record.state = state
        record.trouble = None
        record.locations = None
        if state == "queued":
            record.control.stage = "waiting"
            return
        record.ended = time.time()
        record.control.stage = state
        record.work = None
        record.call = None
        del self.unfinished[record.id]
        self._ended.append(record)
        if len(self._ended) > WHOLE_ENDED_JOBS:
            self._ended[-WHOLE_ENDED_JOBS - 1].shrink()
        while len(self._ended) > MOST_ENDED_JOBS:
            del self.records[self._ended.popleft().id]
        record.news.set()


def _count_workers(record: JobRecord, workers: int) -> bool:
    """Whether there are enough for a job that waits. If not, it says so, and fails if none joins for too long."""
    now = time.monotonic()
    if workers >= record.min_workers:
        if record.short_since is not None:
            if now - record.short_since > NOTABLE_WAIT_SECONDS:
                record.control.notice(f"The job waited {duration(now - record.short_since)} for workers.")
            record.control.stage = "waiting"
            record.short_since = None
        return True
    if record.short_since is None:
        record.short_since = now
        record.most_workers = -1
    if workers > record.most_workers:
        record.most_workers = workers
        record.deadline = now + record.worker_timeout
    record.control.stage = f"waiting for workers: {workers} of {record.min_workers}"
    if now > record.deadline:
        record.fail(
            f"min_workers is {record.min_workers}, but the cluster has {workers}, and no other has joined for "
            f"{record.worker_timeout:g} s. Add workers, ask for fewer, or raise --worker-timeout."
        )
    return False
