"""One job on the scheduler, with a Dask client of its own, so that it outlives the client that submitted it."""

import pickle
import time
import traceback
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker
from distributed.security import Security

from dtomo.blocks.cluster import POLL_SECONDS, Cluster
from dtomo.blocks.executors import Resources
from dtomo.driver.control import ENDED, Cancelled
from dtomo.errors import DtomoError
from dtomo.pipeline.session import Session, Work
from dtomo.service import preflight
from dtomo.service.plugin import Jobs, Record
from dtomo.store import files

MOST_RESTARTS_IN_ONE_PLACE, MOST_RESTARTS = 3, 100


class ClusterSession(Session):
    def __init__(self, jobs: Jobs, record: Record, client: Client) -> None:
        super().__init__(record.control, Cluster(client=client, interrupt=record.control.check))
        self.jobs, self.record, self.client = jobs, record, client
        self._checked = False

    def resources(self) -> Resources:
        resources = super().resources()
        if not self._checked:
            preflight.check_workers(self.client)
            self._checked = True
        return resources

    def require_visible(self, locations: Sequence[str]) -> None:
        preflight.check_workers_see(self.client, locations)

    def reserve(self, share: float) -> None:
        """First come, first served, so that small jobs cannot keep a large one waiting."""
        record = self.record
        with self.jobs.queue:
            while record.state == "queued":
                self.control.check()
                others = [other for other in self.jobs.records.values() if other.state not in ENDED]
                is_next = next(other for other in others if other.state == "queued") is record
                if is_next and sum(other.share for other in others) + share <= 1:
                    record.state, record.share = "running", share
                    self.jobs.queue.notify_all()
                else:
                    self.jobs.queue.wait(POLL_SECONDS)


def _connect(scheduler: Any, name: str) -> Client:
    """Under TLS the scheduler's own certificate serves as this client's."""
    own, security = scheduler.security, None
    if scheduler.address.startswith("tls://"):
        keys = {"tls_client_cert": own.tls_scheduler_cert, "tls_client_key": own.tls_scheduler_key}
        security = Security(tls_ca_file=own.tls_ca_file, require_encryption=True, **keys)
    return Client(scheduler.address, security=security, set_as_default=False, name=name)


def run_job(jobs: Jobs, record: Record, payload: bytes) -> str:
    """Fills in the record's outcome, and returns its last state. Closing the client frees all that the job held."""
    work: Work | None = None
    try:
        work = pickle.loads(payload)
        assert work is not None
        with _connect(jobs.scheduler, f"dtomo-{record.id}") as client:
            session = ClusterSession(jobs, record, client)
            while session.executor.resources().workers < work.min_workers:
                record.control.check()
                time.sleep(POLL_SECONDS)
            summary = _run_through_losses(work, session)
        record.stop_reason, record.outcome = summary.get("stop_reason"), pickle.dumps(summary)
        return "done"
    except Cancelled:
        return "cancelled"
    except Exception as error:
        is_ours = isinstance(error, DtomoError)
        record.error = str(error) if is_ours else f"{type(error).__name__}: {error}"
        if not is_ours:
            error.add_note("On the cluster:\n" + "".join(traceback.format_tb(error.__traceback__)))
        error.__traceback__ = error.__cause__ = error.__context__ = None
        try:
            record.outcome = cloudpickle.dumps(error)
            pickle.loads(record.outcome)
        except Exception:
            record.outcome = pickle.dumps(RuntimeError(record.error))
        return "failed"
    finally:
        if work and work.temporary:
            files.remove(work.temporary)


def _run_through_losses(work: Work, session: Session) -> dict[str, Any]:
    """Dask does again what a lost worker held, but gives a task up once several workers have died under it."""
    control, in_one_place, place = session.control, 0, None
    for _ in range(MOST_RESTARTS):
        try:
            return work.run(session)
        except KilledWorker:
            in_one_place = in_one_place + 1 if place == (control.stage, control.iteration) else 1
            place = (control.stage, control.iteration)
            if in_one_place > MOST_RESTARTS_IN_ONE_PLACE:
                break
            control.notice("Workers were lost under a task again and again, so the run went back to its checkpoint.")
            work = replace(work, resume=True, overwrite=False)
    raise DtomoError(
        f"Workers keep dying while {control.stage}, at iteration {control.iteration}. If they run out of memory, "
        "raise --memory-limit. The run can go on with --resume."
    )
