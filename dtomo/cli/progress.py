"""A job's progress: as a live bar on a terminal, and else as a line now and then."""

import re
import time
from math import log
from types import TracebackType
from typing import TYPE_CHECKING

from dtomo.cli import output
from dtomo.errors import duration

if TYPE_CHECKING:
    from dtomo.driver.events import Event
    from dtomo.service.status import Status

POLL_SECONDS = 0.25
QUIET_SECONDS = 5.0  # between lines, when nobody is at a terminal
SHORTEST_SPAN_SECONDS = 2.0  # from which a pace is taken
LARGEST_SETBACK = 0.05  # beyond it the work has been reckoned anew
ITERATING = ("solving", "sampling", "time steps")
NEVER_QUITE_FULL = 1.001  # a full bar would stop its clock


def iteration_text(step: "Event | Status") -> str:
    text = f"iteration {step.iteration}"
    if step.max_iterations:
        text += f" of {step.max_iterations}"
    if step.residual_norm is not None:
        text += f", residual {step.residual_norm:.4g}"
        if step.noise_norm:
            text += f" = {step.residual_norm / step.noise_norm:.2f} × noise"
    return text


def progress_text(status: "Status", event: "Event | None" = None) -> str:
    return f"{_place(status, event)}; {status.trouble}" if status.trouble else _place(status, event)


def _place(status: "Status", event: "Event | None") -> str:
    if status.stage == "sampling":
        return f"{status.iteration} of {status.max_iterations} samples"
    if status.slabs and status.stage == "time steps":
        return f"{status.slabs[0]} of {status.slabs[1]} time steps"
    if status.slabs:
        return f"{status.slabs[0]} of {status.slabs[1]} passes through a slab, {status.share or 0:.0%} done"
    if status.stage == "solving" and status.iteration:
        return iteration_text(event or status)
    return status.stage


class Clock:
    """The time left, if the rest goes at the pace seen so far. A resumed run does not begin at zero."""

    def __init__(self) -> None:
        self.first: tuple[float, float] | None = None  # a share that was done, and when
        self.latest: tuple[float, float] | None = None  # the same, from when it last grew

    def seconds_left(self, share: float | None, now: float) -> float | None:
        if share is None or not 0 <= share < 1:
            return None
        if self.first is None or self.latest is None or share < self.latest[0] - LARGEST_SETBACK:
            self.first = self.latest = share, now
        elif share > self.latest[0]:
            self.latest = share, now
        gain = self.latest[0] - self.first[0]
        seconds = self.latest[1] - self.first[1]
        if gain <= 0 or seconds < SHORTEST_SPAN_SECONDS:
            return None
        left = (1 - self.latest[0]) * seconds / gain - (now - self.latest[1])
        return max(1.0, round(left))


class ProgressDisplay:
    """`on_event` is the job's callback. `on_status` adds what lies between iterations: the stage and the notices."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        console = Console(stderr=True)
        columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self.is_at_a_terminal = console.is_terminal
        self.bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self.task = self.bar.add_task("starting", total=None)
        self.first: Event | None = None
        self.last: Event | None = None
        self.notices: set[str] = set()
        self.printed_phase: tuple[str, bool] | None = None
        self.printed_news = ""
        self.printed_at = 0.0
        self.clock = Clock()

    def __enter__(self) -> "ProgressDisplay":
        self.bar.__enter__()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.bar.__exit__(kind, error, traceback)

    def on_event(self, event: "Event") -> None:
        self.first = self.first or event
        self.last = event

    def on_status(self, status: "Status") -> None:
        for notice in status.notices:
            if notice not in self.notices:
                self.notices.add(notice)
                output.tell(notice)
        text = progress_text(status, self.last)
        news = re.sub(r"for [\d.]+ \w+", "", text)  # a trouble that only lasts longer is none
        share = self._done_share() if status.stage in ITERATING else None
        if status.slabs:
            share = status.share
        if (left := self.clock.seconds_left(share, time.monotonic())) is not None:
            text += f", about {duration(left)} left"
        if share is None:
            self.bar.update(self.task, description=text, total=None, completed=0)
        else:
            self.bar.update(self.task, description=text, total=NEVER_QUITE_FULL, completed=min(1.0, max(0.0, share)))
        if not self.is_at_a_terminal and status.state == "running":
            self._print_if_due(status, news, text)

    def _done_share(self) -> float | None:
        """How far the iterations have come towards their limit, or the residual towards the noise, on a log scale."""
        if self.first is None or self.last is None:
            return None
        if self.last.max_iterations:
            return self.last.iteration / self.last.max_iterations
        first = self.first.residual_norm
        now = self.last.residual_norm
        noise = self.last.noise_norm
        if first and now and noise and first > noise:
            return log(first / now) / log(first / noise)
        return None

    def _print_if_due(self, status: "Status", news: str, text: str) -> None:
        """The `text` is the `news` with the time left, which is no news by itself."""
        phase = status.stage, status.iteration > 0
        has_been_quiet = time.monotonic() - self.printed_at > QUIET_SECONDS
        if news != self.printed_news and (phase != self.printed_phase or has_been_quiet):
            self.printed_news = news
            self.printed_phase = phase
            self.printed_at = time.monotonic()
            output.tell(f"{text} …")
