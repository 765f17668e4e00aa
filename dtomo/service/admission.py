"""Checking the workers that join while jobs run, as a batch system replaces them at each time limit.

Dask sets up a worker's plugins before the worker takes its first task. So the check is a plugin that asks the
scheduler what the jobs need. If the worker falls short, it waits there until those jobs have ended, with an error.
"""

import asyncio
import pickle
import time

from distributed import Scheduler, Worker, WorkerPlugin

from dtomo.errors import DtomoError
from dtomo.service import dask_internals, preflight
from dtomo.service.job_queue import JobQueue
from dtomo.service.job_records import JobRecord
from dtomo.service.status import ENDED

ENDING_SECONDS = 30.0  # for a job to end, once a worker has been found wanting
LOOK_SECONDS = 0.1


class Admission:
    """The scheduler's side."""

    def __init__(self, scheduler: Scheduler, queue: JobQueue) -> None:
        self.queue = queue
        dask_internals.add_handler(scheduler, "dtomo_needs", self.needs)
        dask_internals.add_handler(scheduler, "dtomo_admit", self.admit)
        dask_internals.add_plugin_for_newcomers(scheduler, "dtomo-admission", _newcomers_check())

    def _jobs(self) -> list[JobRecord]:
        """The jobs that have checked the workers which were there."""
        return [record for record in self.queue.active.values() if record.locations is not None]

    def needs(self) -> bytes:
        """The version and the locations that a worker must have, or None if no job asks."""
        jobs = self._jobs()
        if not jobs:
            return pickle.dumps(None)
        locations = [location for record in jobs for location in record.locations or ()]
        return pickle.dumps((preflight.version_probe()(), locations))

    async def admit(self, worker: str, findings: bytes) -> bool:
        """Whether it suits all jobs. Those that it does not suit are ended first, and can be resumed."""
        version, missing = pickle.loads(findings)
        ending = []
        for record in self._jobs():
            try:
                preflight.require_fit(worker, version, [name for name in record.locations or () if name in missing])
            except DtomoError as error:
                record.fail(f"{error} That worker joined late, and has done none of the work. Go on with --resume.")
                ending.append(record)
        deadline = time.monotonic() + ENDING_SECONDS
        while any(record.state not in ENDED for record in ending) and time.monotonic() < deadline:
            await asyncio.sleep(LOOK_SECONDS)
        return not ending


def _newcomers_check() -> WorkerPlugin:
    """The worker's side. It is nested, so that it is pickled by value and runs where dtomo is missing."""
    own_version = preflight.version_probe()

    class NewcomersCheck(WorkerPlugin):
        async def setup(self, worker: Worker) -> None:
            from importlib import import_module

            from distributed import Status

            needs = pickle.loads(await worker.scheduler.dtomo_needs())
            if needs is None:
                return
            wanted_version, locations = needs
            version = await asyncio.to_thread(own_version)
            missing = []
            if version == wanted_version:
                checks = await asyncio.to_thread(import_module, "dtomo.service.preflight")
                missing = await checks.missing_here(locations)
            findings = pickle.dumps((version, missing))
            if await worker.scheduler.dtomo_admit(worker=worker.address, findings=findings):
                return

            # The tasks that it was sent meanwhile wait to be read, and behind them the word that they are void.
            def go_on() -> None:
                if worker.status == Status.paused:
                    worker.status = Status.running

            worker.status = Status.paused
            worker.loop.call_later(1.0, go_on)

    return NewcomersCheck()
