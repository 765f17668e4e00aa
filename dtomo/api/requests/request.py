"""The one way through: every checked call is planned, run here, or submitted to a cluster, by this."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from posixpath import basename, dirname
from typing import TYPE_CHECKING, Generic, TypeVar

from dtomo.api.posteriors import Posterior
from dtomo.api.requests.connection import Connection
from dtomo.api.requests.interrupts import interruptible, wait_interruptibly
from dtomo.api.requests.staging import ScratchStaging, Staging
from dtomo.api.requests.stored_calls import call_of
from dtomo.api.results import Result
from dtomo.api.temporary import Temporary
from dtomo.api.warning import warn
from dtomo.array_types import Location
from dtomo.driver.control import Control
from dtomo.driver.events import Callback
from dtomo.errors import WARNING, DtomoError
from dtomo.options.option import checked
from dtomo.options.output_options import OutputOptions
from dtomo.options.run_options import CallbackOption
from dtomo.pipeline.fingerprints import digest_of
from dtomo.pipeline.jobs.work import Answer, Work
from dtomo.pipeline.planning.plan import Plan
from dtomo.pipeline.planning.planner import on_the_best_workers
from dtomo.pipeline.session import Session
from dtomo.pipeline.workspace import Destination
from dtomo.service import remote
from dtomo.service.remote import RemoteJob
from dtomo.store import files, outputs
from dtomo.store.records import Choices

if TYPE_CHECKING:
    from distributed import Client

Returned = TypeVar("Returned", bound=Result | Posterior)

OTHER_FORMATS = ".npy", ".npz", ".mat", ".mtx", ".csv", ".txt", ".tif", ".tiff", ".mrc", ".h5", ".hdf5", ".nxs", ".png"


@dataclass(frozen=True, kw_only=True)
class Request(Generic[Returned]):
    method: str
    connection: Connection
    build: Callable[[Staging], Work]  # the job, with its inputs staged
    returns: Callable[[Answer, Temporary | None], Returned]
    output: str | None = None
    owner: Temporary | None = None  # of files that the result will refer to
    callback: Callback | None = None
    call: tuple[str, Mapping[str, object]] | None = None  # the public function, and all that it was given

    def plan(self) -> Plan:
        return on_the_best_workers(self.build(Staging()).plan, self.connection.resources())

    def connected(self) -> AbstractContextManager["Client | None"]:
        if self.connection.starts_a_cluster:  # a refusal should not wait for that
            self.build(Staging()).require_to_fit(self.connection.resources())
        return self.connection.connected()

    def run(self, *, quietly: bool = False) -> Returned:
        with self.connected() as client:
            if client is None:
                answer = self.run_in(Session(Control(self.callback)))
            else:
                job = self.submit(client)
                answer = wait_interruptibly(job, job.answer)
        for notice in answer.summary["notices"]:
            if notice.startswith(WARNING) and not quietly:
                warn(notice.removeprefix(WARNING))
        return self.result_of(answer)

    def submit(self, client: "Client") -> RemoteJob:
        work, staging = self._staged(client)
        call = None
        if self.call and not self.owner and not staging.used and not self.connection.starts_a_cluster:
            call = call_of(*self.call, work.destination)
        id = remote.submit(
            client,
            work,
            self.method,
            call=call,
            cluster_may_grow=not self.connection.starts_a_cluster,
            waits_for_a_callback=self.callback is not None,
            worker_timeout=self.connection.worker_timeout,
        )
        staging.folder.cleaner.detach()  # the job deletes its inputs, and may outlive this process
        return RemoteJob(client, id, self.callback, is_ours_alone=self.owner is not None)

    def result_of(self, answer: Answer) -> Returned:
        return self.returns(answer, self.owner)

    def run_in(self, session: Session) -> Answer:
        """In this process."""
        work, _keeps_the_inputs = self._staged(None)
        with interruptible(session.control):
            return work.run(session)

    def _staged(self, client: "Client | None") -> tuple[Work, ScratchStaging]:
        # Beside the output is a place that the workers are known to see.
        folder = Temporary(self.connection.scratch or dirname(self.output or ""), "dtomo-inputs")
        staging = ScratchStaging(folder, client)
        work = self.build(staging)
        if not staging.used:
            folder.cleaner.detach()  # which would ask an object store at whatever moment garbage is collected
        return replace(work, temporary=staging.used, min_workers=self.connection.options["min_workers"] or 1), staging


def callback_in(given: Mapping[str, object]) -> Callback | None:
    return checked(CallbackOption, given)["callback"]


def store_at(
    output: Location,
    given: Mapping[str, object],
    *,
    scratch: str | None,
    sources: Sequence[str],
    choices: Choices,
    dry_run: bool,
) -> Destination:
    """`sources` are the files that the job reads. `scratch` is the folder that the user gave for it, if any."""
    options = checked(OutputOptions, given)
    if options["overwrite"] and options["resume"]:
        raise DtomoError("Give overwrite or resume, not both.")
    output = files.absolute(output)
    if output.lower().endswith(OTHER_FORMATS) and not files.exists(output):
        raise DtomoError(
            f"The output is a Zarr store, so name it like out.zarr and not {output}. "
            "dtomo export makes other formats of it."
        )
    if any(f"{source}/".startswith(f"{output}/") for source in sources):
        raise DtomoError(f"{output} is an input of this run, and cannot be its output too.")
    if not dry_run:
        outputs.check(output, **options)

    own_scratch = files.with_ending(output, ".scratch")
    if scratch is not None:  # outputs of one name in several folders may share it
        own_scratch = files.with_ending(f"{scratch}/{basename(output)}", f"-{digest_of(output)[:8]}.scratch")
    return Destination(output=output, scratch=own_scratch, choices=choices, **options)
