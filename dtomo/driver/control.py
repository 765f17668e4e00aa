"""The two wires between a run and whoever watches it: requests in, and progress out."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

import numpy as np

from dtomo.array_types import PerSystem, Region
from dtomo.driver.events import Callback, Event, Look, asks_to_stop
from dtomo.errors import WARNING

PICTURE_SECONDS = 10.0  # between the pictures of a run that nobody watches


class Cancelled(Exception):
    """The run was given up on request."""


class Paused(Cancelled):
    """The run was given up on request, and can be resumed."""


@dataclass
class Control:
    """`stop` ends with the current iterate, `pause` with a checkpoint, and `cancel` at once.

    The run writes the other fields, and any thread may read them.
    """

    callback: Callback | None = None
    keeps_a_picture: bool = False  # for whoever may look later, as on a scheduler's dashboard
    stop: threading.Event = field(default_factory=threading.Event)
    pause: threading.Event = field(default_factory=threading.Event)
    cancel: threading.Event = field(default_factory=threading.Event)
    watched: threading.Event = field(default_factory=threading.Event)  # somebody wants a picture of the iterate

    stage: str = "waiting"
    iteration: int = 0  # a sampler counts its samples here
    total: int | None = None
    slabs: tuple[int, int] | None = None  # that a slab-by-slab run has been through, and how many all its passes have
    slab_work: float = 0.0  # those slabs, and the parts that are done of the ones under way
    noise_norm: float | None = None
    kept: Region | None = None  # of the iterate, if it has margins that the result will not have
    events: list[Event] = field(default_factory=list)
    picture: np.ndarray | None = None
    pictured_at: float = -inf  # on the monotonic clock
    notices: list[str] = field(default_factory=list)
    findings: dict[str, str] | None = None  # the cause of each notice that tells of a fault. None until a check.
    delays_a_pause: bool = False  # until the checkpoint after this iteration

    def check(self) -> None:
        """Raise if the run is to be given up now."""
        if self.cancel.is_set():
            raise Paused if self.pause.is_set() else Cancelled
        if self.pause.is_set() and not self.stop.is_set() and not self.delays_a_pause:
            raise Paused

    def publish(self, event: Event, look: Look) -> None:
        if self.events and event.iteration <= self.events[-1].iteration:
            return  # the run lost workers and went back to its checkpoint, and this has been told
        self.events.append(event)
        if self.callback is not None and asks_to_stop(self.callback, event, look):
            self.stop.set()

    def wants_a_picture(self) -> bool:
        is_stale = time.monotonic() - self.pictured_at > PICTURE_SECONDS
        return self.watched.is_set() or (self.keeps_a_picture and is_stale)

    def show(self, picture: np.ndarray) -> None:
        self.watched.clear()
        self.picture = picture
        self.pictured_at = time.monotonic()

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def warn(self, text: str) -> None:
        self.notice(WARNING + text)


class InnerControl(Control):
    """The control of a solve inside a run. It reports to nobody, and ends when `interrupt` raises."""

    def __init__(self, interrupt: Callable[[], None]) -> None:
        super().__init__()
        self.interrupt = interrupt

    def check(self) -> None:
        self.interrupt()


def mean_of(value: PerSystem) -> float:
    """Several systems show as their mean."""
    if isinstance(value, np.ndarray):
        return float(value.mean())
    return float(value)


def one_number(value: PerSystem | None) -> float | None:
    return None if value is None else mean_of(value)
