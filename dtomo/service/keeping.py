"""Keeping a service's jobs in its store as they change, and taking them up again after a restart."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from dtomo.service.job_queue import JobQueue
from dtomo.service.job_records import JobRecord
from dtomo.service.status import Call
from dtomo.store.records import Summary

if TYPE_CHECKING:
    from dtomo.pipeline.jobs.work import Work
    from dtomo.service.job_store import JobStore

logger = logging.getLogger("dtomo")

CANNOT_BE_KEPT = "it was given an object that cannot be stored, such as an opened scan or a large array"


class Keeper:
    """`work_of` makes a job again from its call. The event loop calls the methods, and a thread does the writing."""

    def __init__(self, store: "JobStore", work_of: Callable[[Call], "Work"]) -> None:
        self.store = store
        self.work_of = work_of
        self.restored = False  # whether jobs from before the restart wait, and none has started
        self._rows = store.rows()  # now, so that a damaged file keeps the service from starting
        self._writer = ThreadPoolExecutor(1, "dtomo-keeper")
        self._kept: dict[str, tuple[str, int]] = {}  # the state and the number of notices of each active job's row

    def close(self) -> None:
        self._writer.shutdown()

    def restore(self, queue: JobQueue) -> None:
        for row in self._rows:
            status = row.view.status
            record = JobRecord(
                id=status.id,
                name=status.name,
                method=status.method,
                output=status.output,
                loop=asyncio.get_running_loop(),
                call=row.call,
                min_workers=row.min_workers,
                worker_timeout=row.worker_timeout,
                began=row.submitted,
                ended=row.ended,
            )
            queue.add(record)
            if row.ended:
                record.state = status.state
                record.error = status.error
                record.last_view = row.view
                continue
            record.control.notices = list(status.notices)
            record.control.iteration = status.iteration
            record.control.notice("The service was restarted before the job had ended.")
            self.restored = True
            if row.call is None:
                cause = CANNOT_BE_KEPT if status.output else "its result was to go to its client"
                record.fail(
                    f"The service was restarted, and cannot take up this job: {cause}. Run it again with resume."
                )
        self._rows = []

    async def admit(self, record: JobRecord) -> None:
        """Returns once a new job would outlive a crash, or says why it will not."""
        if record.output and not record.call:
            record.control.notice(f"This job would not outlive a restart of the service: {CANNOT_BE_KEPT}.")
        await asyncio.wrap_future(self.keep(record))

    def keep_up_with(self, queue: JobQueue) -> None:
        marks = {record.id: (record.state, len(record.control.notices)) for record in queue.active.values()}
        for id, mark in marks.items():
            if mark != self._kept.get(id):
                self.keep(queue.active[id])
        self._kept = marks

    def keep(self, record: JobRecord) -> Future[None]:
        from dtomo.service.job_store import Row

        row = Row(
            record.view(),
            record.began,
            record.ended,
            record.min_workers,
            record.worker_timeout,
            record.call,
            record.summary,
        )
        record.summary = None

        def write() -> None:
            try:
                self.store.put(row)
            except sqlite3.Error as error:  # a full disk, say. The job itself may well have room elsewhere.
                text = (
                    f"The service cannot write {self.store.location} ({error}), so a restart would not know this job."
                )
                logger.warning(text)
                record.control.warn(text)

        return self._writer.submit(write)

    async def summary(self, id: str) -> Summary | None:
        try:
            return await asyncio.wrap_future(self._writer.submit(self.store.summary, id))
        except (sqlite3.Error, ValueError):
            return None
