"""What Ctrl-C does to a run. The first lets the iteration end and be saved. The second does not wait."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from dtomo.driver.control import Control, Paused
from dtomo.errors import DtomoError
from dtomo.pipeline.jobs.work import Answer
from dtomo.service.remote import RemoteJob


def is_in_a_notebook() -> bool:
    return "ipykernel" in sys.modules


def _requests() -> list[str]:
    """An interrupted cell gets the current iterate. An interrupted script gets a checkpoint, and ends."""
    if is_in_a_notebook():
        return ["stop", "pause"]
    return ["pause"]


@contextmanager
def interruptible(control: Control) -> Iterator[None]:
    """Let Ctrl-C pause a run in this process."""

    def on_interrupt(number: int, frame: FrameType | None) -> None:
        if control.pause.is_set() or control.stage not in ("solving", "sampling", "time steps"):
            raise KeyboardInterrupt
        for request in _requests():
            getattr(control, request).set()

    # A program that has a handler of its own keeps it.
    is_ours_to_handle = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if is_ours_to_handle:
        signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    except Paused:
        raise KeyboardInterrupt from None
    finally:
        if is_ours_to_handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if control.pause.is_set() and not is_in_a_notebook():
        raise KeyboardInterrupt


def wait_interruptibly(job: RemoteJob, wait: Callable[[], Answer]) -> Answer:
    """Wait for a run on a cluster, and pass the caller's Ctrl-C on to the job."""
    try:
        return wait()
    except KeyboardInterrupt:
        try:
            job.signal(*_requests())
            answer = wait()
        except KeyboardInterrupt:
            job.signal("pause", "cancel")
            raise
        except DtomoError:  # it has paused
            raise KeyboardInterrupt from None
        if not is_in_a_notebook():
            raise
        return answer
