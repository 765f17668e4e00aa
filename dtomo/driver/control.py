"""The two wires between a run and whoever watches it: requests in, and progress out."""

import threading
from dataclasses import dataclass, field
from typing import Any

ENDED = ("done", "failed", "cancelled")  # the states that a job never leaves
MOST_CURVE_POINTS = 400


class Cancelled(Exception):
    """The run was given up on request."""


class Paused(Cancelled):
    """The run was given up on request, and can be resumed."""


@dataclass
class Control:
    """`stop` ends with the current iterate, `pause` with a checkpoint, and `cancel` at once.

    The run writes the other fields, and any thread may read them.
    """

    stop: threading.Event = field(default_factory=threading.Event)
    pause: threading.Event = field(default_factory=threading.Event)
    cancel: threading.Event = field(default_factory=threading.Event)
    watched: threading.Event = field(default_factory=threading.Event)  # somebody wants a picture of the iterate

    stage: str = "waiting"
    iteration: int = 0
    total: int | None = None
    history: dict[str, list[Any]] = field(default_factory=dict)
    noise_norm: Any = None
    picture: Any = None
    notices: list[str] = field(default_factory=list)
    iterating: bool = False

    def check(self) -> None:
        """Within an iteration a pause waits for the checkpoint after it."""
        if self.cancel.is_set():
            raise Paused if self.pause.is_set() else Cancelled
        if self.pause.is_set() and not self.stop.is_set() and not self.iterating:
            raise Paused

    def report(self, curves: bool = False) -> dict[str, Any]:
        """The run's progress in plain numbers. Several systems show as their mean."""
        history = self.history
        norms, steps, seconds = (history.get(name, [])[1:] for name in ("residual_norm", "relaxation", "seconds"))
        report = {
            "stage": self.stage,
            "iteration": self.iteration,
            "max_iterations": self.total,
            "residual_norm": _plain(norms[-1]) if norms else None,
            "noise_norm": _plain(self.noise_norm),
            "relaxation": _plain(steps[-1]) if steps else None,
            "seconds_per_iteration": sum(seconds[-10:]) / len(seconds[-10:]) if seconds else None,
            "notices": list(self.notices),
        }
        if curves:
            self.watched.set()
            shown = range(0, len(norms), 1 + len(norms) // MOST_CURVE_POINTS)
            report |= {"curve": [(k + 1, _plain(norms[k])) for k in shown], "picture": self.picture}
        return report

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def warn(self, text: str) -> None:
        self.notice(f"Warning: {text}")


class InnerControl(Control):
    """For a solve inside a run. It ends when the run is given up, and reports to nobody."""

    def __init__(self, outer: Control) -> None:
        super().__init__()
        self.outer = outer

    def check(self) -> None:
        self.outer.check()


def _plain(value: Any) -> float | None:
    return None if value is None else float(value.mean() if hasattr(value, "mean") else value)
