"""The scheduler plugin that keeps the jobs. Each runs in a thread, so that the scheduler's event loop never waits.

The loop itself imports this module, so it imports nothing heavy.
"""

import asyncio
import logging
import pickle
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distributed.diagnostics.plugin import SchedulerPlugin

from dtomo.driver.control import ENDED, Control

MOST_ENDED_JOBS = 200
logger = logging.getLogger("dtomo")


@dataclass
class Record:
    """A job as the scheduler knows it. `outcome` is the pickled summary, or the pickled error."""

    id: str
    name: str
    method: str
    output: str | None
    control: Control = field(default_factory=Control)
    state: str = "queued"
    share: float = 0.0
    began: float = field(default_factory=time.time)
    ended: float | None = None
    error: str | None = None
    stop_reason: str | None = None
    outcome: bytes | None = None
    finished: asyncio.Event = field(default_factory=asyncio.Event)

    def status(self, curves: bool = False) -> dict[str, Any]:
        known = {
            name: getattr(self, name) for name in ("id", "name", "method", "output", "state", "error", "stop_reason")
        }
        return known | self.control.report(curves) | {"seconds": (self.ended or time.time()) - self.began}


class Jobs(SchedulerPlugin):
    name = "dtomo"
    idempotent = True

    def start(self, scheduler: Any) -> None:
        self.scheduler, self.loop = scheduler, asyncio.get_running_loop()
        self.records: dict[str, Record] = {}
        self.queue = threading.Condition()
        handlers = self.submit, self.statuses, self.signal, self.outcome
        scheduler.handlers.update({f"dtomo_{handler.__name__}": handler for handler in handlers})
        try:
            from dtomo.service.dashboard import add_page

            add_page(scheduler, self)
        except Exception:  # it rests on Dask's internals, and jobs must not
            logger.warning("The /dtomo page could not be added to the dashboard.", exc_info=True)

    async def before_close(self) -> None:
        for record in self.records.values():
            record.control.pause.set()
            record.control.cancel.set()

    def submit(self, work: bytes, name: str, method: str, output: str | None) -> dict[str, str]:
        for other in self.records.values():
            if output and other.output == output and other.state not in ENDED:
                return {
                    "refusal": (
                        f"Job {other.id} is already writing {output}. Wait for it, cancel it, or choose another name."
                    )
                }
        record = Record(uuid.uuid4().hex[:8], name, method, output)
        ended = [old.id for old in self.records.values() if old.state in ENDED]
        # A new dictionary each time, since jobs' threads read it.
        self.records = {id: old for id, old in self.records.items() if id not in ended[:-MOST_ENDED_JOBS]} | {
            record.id: record
        }
        threading.Thread(target=self._run, args=(record, work), name=f"dtomo-{record.id}", daemon=True).start()
        return {"id": record.id}

    def _run(self, record: Record, work: bytes) -> None:
        try:
            from dtomo.service.runner import run_job

            state = run_job(self, record, work)
        except BaseException as error:  # not even the runner could be imported
            state, record.error, record.outcome = "failed", repr(error), pickle.dumps(RuntimeError(repr(error)))
        with self.queue:
            record.state, record.ended, record.share = state, time.time(), 0.0
            record.control.stage = state
            self.queue.notify_all()
        with suppress(RuntimeError):  # the scheduler has closed
            self.loop.call_soon_threadsafe(record.finished.set)

    def statuses(self, id: str | None = None, curves: bool = False) -> bytes:
        return pickle.dumps([r.status(curves) for r in self.records.values() if id in (None, r.id)])

    def signal(self, id: str, requests: list[str]) -> None:
        if id in self.records:
            for request in requests:
                getattr(self.records[id].control, request).set()

    async def outcome(self, id: str, timeout: float, forget: bool = False) -> dict[str, Any]:
        """Waits up to `timeout` for the job to end.

        `forget` drops a result that holds arrays once it is handed over.
        """
        if (record := self.records.get(id)) is None:
            return {"state": "unknown"}
        with suppress(TimeoutError):
            await asyncio.wait_for(record.finished.wait(), timeout)
        answer = {"state": record.state, "outcome": record.outcome if record.state in ENDED else None}
        if forget and record.state in ENDED:
            record.outcome = None
        return answer
