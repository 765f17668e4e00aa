"""Running a job here or on a cluster, and what Ctrl-C does to it."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from dtomo.api.jobs import Job, interrupt_requests, wait_interruptibly
from dtomo.api.places import Place, Temporary
from dtomo.api.results import result_of
from dtomo.driver.control import Control, Paused
from dtomo.errors import DtomoError, whole_number
from dtomo.pipeline.session import Session, Work
from dtomo.service import remote
from dtomo.store import files, outputs

logger = logging.getLogger("dtomo")
OTHER_FORMATS = ".npy", ".npz", ".mat", ".mtx", ".csv", ".txt", ".tif", ".tiff", ".mrc", ".h5", ".hdf5", ".nxs", ".png"


@dataclass(frozen=True)
class Request:
    """A job whose options have been checked. `build(client)` stages its inputs, and gives the work and their folder."""

    method: str
    place: Place
    build: Callable[[Any], tuple[Work, Temporary]]
    owner: Temporary | None = None  # of files that the result will refer to

    def plan(self) -> Any:
        work, _inputs = self.build(None)
        return work.plan(self.place.resources())

    def submit(self, client: Any) -> Job:
        work, inputs = self.build(client)
        work = replace(
            work,
            min_workers=whole_number("min_workers", 1 if self.place.min_workers is None else self.place.min_workers),
        )
        job = Job(client, remote.submit(client, work, self.method), self.owner)
        inputs.cleaner.detach()  # the job deletes them, and may outlive this process
        return job

    def run(self, *, quietly: bool = False) -> Any:
        with self.place.connected() as client:
            if client is not None:
                result = wait_interruptibly(self.submit(client))
            else:
                work, _inputs = self.build(None)
                with _interruptible(control := Control()):
                    result = result_of(work.run(Session(control)), self.owner)
        for notice in result.notices:
            if notice.startswith("Warning: ") and not quietly:
                logger.warning(notice.removeprefix("Warning: "))
        return result


@contextmanager
def _interruptible(control: Control) -> Iterator[None]:
    """The first Ctrl-C lets the iteration end. The second does not wait."""

    def on_interrupt(*_: Any) -> None:
        if control.pause.is_set() or control.stage not in ("solving", "sampling"):
            raise KeyboardInterrupt
        for request in interrupt_requests():
            getattr(control, request).set()

    handles = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    previous = signal.signal(signal.SIGINT, on_interrupt) if handles else None
    try:
        yield
    except Paused:
        raise KeyboardInterrupt from None
    finally:
        if handles:
            signal.signal(signal.SIGINT, previous)
    if control.pause.is_set() and "ipykernel" not in sys.modules:
        raise KeyboardInterrupt


@dataclass(frozen=True, kw_only=True)
class Destination:
    overwrite: bool = False
    resume: bool = False
    dry_run: bool = False

    def fields(self, output: Any, place: Place, sources: list[str]) -> dict[str, Any]:
        """`Work`'s fields for an output, which is checked here so that a mistake shows before anything starts."""
        from dtomo.pipeline.fingerprints import digest_of

        if self.overwrite and self.resume:
            raise DtomoError("Give overwrite or resume, not both.")
        output = files.absolute(output)
        if output.lower().endswith(OTHER_FORMATS) and not files.exists(output):
            raise DtomoError(
                f"The output is a Zarr store, so name it like out.zarr and not {output}. "
                "dtomo export makes other formats of it."
            )
        if any(f"{source}/".startswith(f"{output}/") for source in sources):
            raise DtomoError(f"{output} is an input of this run, and cannot be its output too.")
        scratch = f"{output}.scratch"
        if place.scratch is not None:
            scratch = f"{files.absolute(place.scratch)}/{output.rpartition('/')[2]}-{digest_of(output)[:8]}.scratch"
        if not self.dry_run:
            outputs.check(output, overwrite=self.overwrite, resume=self.resume)
        return {"output": output, "scratch": scratch, "overwrite": self.overwrite, "resume": self.resume}
