"""One job on the scheduler, with a Dask client of its own, so that it outlives the client that submitted it."""

import pickle
import time
import traceback
from collections.abc import Sequence
from concurrent.futures import CancelledError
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

RESTART_SECONDS = 1.0  # for restarted workers to leave: to ask one that is leaving costs Dask's whole timeout
MOST_RESTARTS = 100
MOST_RESTARTS_IN_ONE_PLACE = 3


class ClusterSession(Session):
    def __init__(self, queue: JobQueue, record: JobRecord, client: Client) -> None:
        super().__init__(record.control, Cluster(client=client, interrupt=record.control.check))
        self.queue = queue
        self.record = record
        self.client = client

    def wait_for_workers(self) -> None:
        """A batch system may not have started them yet."""
        record = self.record
        most = 0
        deadline = time.monotonic() + record.worker_timeout
        while (count := len(self.client.nthreads())) < record.min_workers:
            self.control.check()
            self.control.stage = f"waiting for workers: {count} of {record.min_workers}"
            if count > most:
                most = count
                deadline = time.monotonic() + record.worker_timeout
            if time.monotonic() > deadline:
                raise DtomoError(
                    f"min_workers is {record.min_workers}, but the cluster has {count}, and no other has joined for "
                    f"{record.worker_timeout:g} s. Add workers, ask for fewer, or raise --worker-timeout."
                )
            time.sleep(POLL_SECONDS)
        self.control.stage = "waiting"

    def resources(self) -> Resources:
        resources = super().resources()
        if self.record.locations is None:
            self.require_visible([])
        return resources

    def require_visible(self, locations: Sequence[str]) -> None:
        workers = self.client.nthreads().keys()
        preflight.check_workers(self.client, locations)
        self.record.locations = [*(self.record.locations or ()), *locations]  # `Admission` checks all who join from now
        if self.client.nthreads().keys() - workers:
            preflight.check_workers(self.client, locations)

    def reserve(self, share: float) -> None:
        self.queue.reserve(self.record, share)


def run_job(scheduler: Scheduler, queue: JobQueue, record: JobRecord, payload: bytes) -> str:
    """Fills in the record's outcome, and returns its last state. Closing the client frees all that the job held."""
    temporary = None
    try:
        work: Work = pickle.loads(payload)
        temporary = work.temporary
        answer = _run_through_losses(work, scheduler, queue, record)
        record.error = None  # what came after the last task has done no harm
        record.stop_reason = answer.summary.get("stop_reason")
        record.outcome = pickle.dumps(answer)
        return "done"
    except Cancelled:
        if record.error:
            _record_failure(record, DtomoError(record.error))
            return "failed"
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


def _run_through_losses(work: Work, scheduler: Scheduler, queue: JobQueue, record: JobRecord) -> Answer:
    """Dask does again what a lost worker held, but gives a task up once several workers have died under it. And it
    drops all tasks when any client restarts the cluster. Each new start has a new client, which holds nothing."""
    control = record.control
    last_place = None
    losses_there = 0
    for restarts in range(MOST_RESTARTS):
        try:
            with _connect(scheduler, f"dtomo-{record.id}") as client:
                session = ClusterSession(queue, record, client)
                if not restarts:
                    session.wait_for_workers()
                return work.run(session)
        except CancelledError:
            time.sleep(RESTART_SECONDS)
            control.check()
            control.notice("The cluster was restarted or the tasks cancelled, so the run went back to its checkpoint.")
        except KilledWorker:
            place = control.stage, control.iteration
            losses_there = losses_there + 1 if place == last_place else 1
            last_place = place
            if losses_there > MOST_RESTARTS_IN_ONE_PLACE:
                break
            control.notice("Workers were lost under a task again and again, so the run went back to its checkpoint.")
        record.locations = None  # a new start may clear its folders
        work = replace(work, destination=replace(work.destination, resume=True, overwrite=False))
    raise DtomoError(
        f"Workers keep dying while {control.stage}, at iteration {control.iteration}. If they run out of memory, "
        "raise --memory-limit. The run can go on with --resume."
    )
