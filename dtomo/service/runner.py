"""One job on the scheduler, with a Dask client of its own, so that it outlives the client that submitted it."""

import pickle
import time
import traceback
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace

import cloudpickle
from distributed import Client, KilledWorker, Scheduler
from distributed.security import Security

from dtomo.blocks.cluster import Cluster
from dtomo.blocks.workers import Resources
from dtomo.driver.control import Cancelled
from dtomo.errors import DtomoError, out_of_memory
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.session import Session
from dtomo.service import preflight
from dtomo.service.job_queue import JobQueue, NotItsTurn
from dtomo.service.job_records import JobRecord
from dtomo.service.keeping import Keeper
from dtomo.service.speeds import Speeds
from dtomo.service.watchdog import JOB

RESTART_SECONDS = 1.0  # for restarted workers to leave: to ask one that is leaving costs Dask's whole timeout
MOST_RESTARTS = 100
MOST_RESTARTS_IN_ONE_PLACE = 3


class ClusterSession(Session):
    def __init__(self, queue: JobQueue, record: JobRecord, cluster: Cluster) -> None:
        super().__init__(record.control, cluster)
        self.queue = queue
        self.record = record
        self.cluster = cluster

    def resources(self) -> Resources:
        resources = super().resources()
        if self.record.locations is None:
            self.require_visible([])
        return resources

    def require_visible(self, locations: Sequence[str]) -> None:
        workers = self.cluster.client.nthreads().keys()
        preflight.check_workers(self.cluster, locations)
        self.record.locations = [*(self.record.locations or ()), *locations]  # `Admission` checks all who join from now
        if self.cluster.client.nthreads().keys() - workers:
            preflight.check_workers(self.cluster, locations)

    def reserve(self, share: float) -> None:
        self.queue.reserve(self.record, share)


@dataclass
class JobRun:
    scheduler: Scheduler
    queue: JobQueue
    record: JobRecord
    speeds: Speeds
    keeper: Keeper | None

    def run(self) -> str:
        """Fills in the record's outcome, and returns its next state. Closing the client frees all that the job held."""
        record = self.record
        try:
            answer = self._through_losses(self._work())
        except NotItsTurn:
            return "queued"
        except Cancelled:
            return "failed" if record.error else "cancelled"
        except Exception as error:
            _record_failure(record, error)
            return "failed"
        record.error = None  # what came after the last task has done no harm
        record.stop_reason = answer.summary.get("stop_reason")
        record.outcome = pickle.dumps(answer)
        if self.keeper and not answer.arrays:
            record.summary = answer.summary
        return "done"

    def _work(self) -> Work:
        record = self.record
        if record.work is None:
            assert self.keeper and record.call
            record.work = cloudpickle.dumps(self.keeper.work_of(record.call))
        work: Work = pickle.loads(record.work)
        return replace(work, destination=replace(work.destination, job=record.id))

    def _through_losses(self, work: Work) -> Answer:
        """Dask does again what a lost worker held, but gives a task up once several workers have died under it. And it
        drops all tasks when any client restarts the cluster. Each new start has a new client, which holds nothing."""
        record = self.record
        control = record.control
        last_place = None
        losses_there = 0
        for _ in range(MOST_RESTARTS):
            try:
                with _connect(self.scheduler, f"dtomo-{record.id}") as client:
                    return work.run(ClusterSession(self.queue, record, self._executor(client)))
            except CancelledError:
                time.sleep(RESTART_SECONDS)
                control.check()
                control.notice(
                    "The cluster was restarted or the tasks cancelled, so the run went back to its checkpoint."
                )
            except KilledWorker:
                place = control.stage, control.iteration, control.slabs
                losses_there = losses_there + 1 if place == last_place else 1
                last_place = place
                if losses_there > MOST_RESTARTS_IN_ONE_PLACE:
                    break
                control.notice(
                    "Workers were lost under a task again and again, so the run went back to its checkpoint."
                )
            record.locations = None  # a new start may clear its folders
        raise DtomoError(
            f"Workers keep dying while {control.stage}, at iteration {control.iteration}. If they run out of memory, "
            "raise --memory-limit. The run can go on with --resume."
        )

    def _executor(self, client: Client) -> Cluster:
        return Cluster(
            client=client,
            interrupt=self.record.control.check,
            marks={JOB: self.record.id},
            may_grow=self.record.cluster_may_grow,
            speeds=self.speeds.of_the_slow,
        )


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
    if isinstance(error, MemoryError):
        error = out_of_memory(error)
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
