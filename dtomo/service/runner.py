"""One job on the scheduler, with a Dask client of its own, so that it outlives the client that submitted it."""

import pickle
import time
import traceback
from collections.abc import Sequence
from dataclasses import replace

import cloudpickle
from distributed import Client, KilledWorker, Scheduler
from distributed.security import Security

from dtomo.blocks.cluster import POLL_SECONDS, Cluster
from dtomo.blocks.executors import Resources
from dtomo.driver.control import Cancelled
from dtomo.errors import DtomoError
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.session import Session
from dtomo.service import preflight
from dtomo.service.job_queue import JobQueue, JobRecord
from dtomo.store import files

MOST_RESTARTS = 100
MOST_RESTARTS_IN_ONE_PLACE = 3


class ClusterSession(Session):
    def __init__(self, queue: JobQueue, record: JobRecord, client: Client) -> None:
        super().__init__(record.control, Cluster(client=client, interrupt=record.control.check))
        self.queue = queue
        self.record = record
        self.client = client
        self._has_checked_the_workers = False

    def resources(self) -> Resources:
        resources = super().resources()
        if not self._has_checked_the_workers:
            preflight.check_workers(self.client)
            self._has_checked_the_workers = True
        return resources

    def require_visible(self, locations: Sequence[str]) -> None:
        preflight.check_workers_see(self.client, locations)

    def reserve(self, share: float) -> None:
        self.queue.reserve(self.record, share)


def run_job(scheduler: Scheduler, queue: JobQueue, record: JobRecord, payload: bytes) -> str:
    """Fills in the record's outcome, and returns its last state. Closing the client frees all that the job held."""
    temporary = None
    try:
        work: Work = pickle.loads(payload)
        temporary = work.temporary
        with _connect(scheduler, f"dtomo-{record.id}") as client:
            session = ClusterSession(queue, record, client)
            while session.executor.resources().workers < work.min_workers:
                record.control.check()
                time.sleep(POLL_SECONDS)
            answer = _run_through_losses(work, session)
        record.stop_reason = answer.summary.get("stop_reason")
        record.outcome = pickle.dumps(answer)
        return "done"
    except Cancelled:
        return "cancelled"
    except Exception as error:
        _record_failure(record, error)
        return "failed"
    finally:
        if temporary:
            files.remove(temporary)


def _connect(scheduler: Scheduler, name: str) -> Client:
    security = None
    if scheduler.address.startswith("tls://"):  # the scheduler's own certificate serves as this client's
        security = Security(
            require_encryption=True,
            tls_ca_file=scheduler.security.tls_ca_file,
            tls_client_cert=scheduler.security.tls_scheduler_cert,
            tls_client_key=scheduler.security.tls_scheduler_key,
        )
    return Client(scheduler.address, security=security, set_as_default=False, name=name)


def _record_failure(record: JobRecord, error: Exception) -> None:
    if isinstance(error, DtomoError):
        record.error = str(error)
    else:
        record.error = f"{type(error).__name__}: {error}"
        error.add_note("On the cluster:\n" + "".join(traceback.format_tb(error.__traceback__)))
    # Its frames would keep the job's blocks alive.
    error.__traceback__ = None
    error.__cause__ = None
    error.__context__ = None
    try:
        record.outcome = cloudpickle.dumps(error)
        pickle.loads(record.outcome)
    except Exception:  # not every error survives the trip
        record.outcome = pickle.dumps(RuntimeError(record.error))


def _run_through_losses(work: Work, session: Session) -> Answer:
    """Dask does again what a lost worker held, but gives a task up once several workers have died under it."""
    control = session.control
    last_place = None
    losses_there = 0
    for _ in range(MOST_RESTARTS):
        try:
            return work.run(session)
        except KilledWorker:
            place = control.stage, control.iteration
            losses_there = losses_there + 1 if place == last_place else 1
            last_place = place
            if losses_there > MOST_RESTARTS_IN_ONE_PLACE:
                break
            control.notice("Workers were lost under a task again and again, so the run went back to its checkpoint.")
            work = replace(work, destination=replace(work.destination, resume=True, overwrite=False))
    raise DtomoError(
        f"Workers keep dying while {control.stage}, at iteration {control.iteration}. If they run out of memory, "
        "raise --memory-limit. The run can go on with --resume."
    )
