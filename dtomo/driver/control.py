"""The two wires between a run and whoever watches it: requests in, and progress out."""

import threading
from dataclasses import dataclass, field

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.driver.events import Callback, Event, asks_to_stop

WARNING = "Warning: "  # how a notice that is a warning begins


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
    stop: threading.Event = field(default_factory=threading.Event)
    pause: threading.Event = field(default_factory=threading.Event)
    cancel: threading.Event = field(default_factory=threading.Event)
    watched: threading.Event = field(default_factory=threading.Event)  # somebody wants a picture of the iterate

    stage: str = "waiting"
    iteration: int = 0  # a sampler counts its samples here
    total: int | None = None
    slabs: tuple[int, int] | None = None  # that a slab-by-slab run has been through, and how many all its passes have
    noise_norm: float | None = None
    events: list[Event] = field(default_factory=list)
    picture: np.ndarray | None = None
    notices: list[str] = field(default_factory=list)
    delays_a_pause: bool = False  # until the checkpoint after this iteration

    def check(self) -> None:
        """Raise if the run is to be given up now."""
        if self.cancel.is_set():
            raise Paused if self.pause.is_set() else Cancelled
        if self.pause.is_set() and not self.stop.is_set() and not self.delays_a_pause:
            raise Paused

    def publish(self, event: Event) -> None:
        if self.events and event.iteration <= self.events[-1].iteration:
            return  # the run lost workers and went back to its checkpoint, and this has been told
        self.events.append(event)
        if self.callback is not None and asks_to_stop(self.callback, event):
            self.stop.set()

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def warn(self, text: str) -> None:
        self.notice(WARNING + text)


class InnerControl(Control):
    """For a solve inside a run. It ends when the run is given up, and reports to nobody."""

    def __init__(self, outer: Control) -> None:
        super().__init__()
        self.outer = outer

    def check(self) -> None:
        self.outer.check()


def mean_of(value: PerSystem) -> float:
    """Several systems show as their mean."""
    if isinstance(value, np.ndarray):
        return float(value.mean())
    return float(value)


def one_number(value: PerSystem | None) -> float | None:
    return None if value is None else mean_of(value)
