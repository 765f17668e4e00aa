"""Progress inside the slabs. A long task keeps an empty file whose name says how far it is, and the driver lists them.

They lie among the run's drafts, which a task that comes too late cannot harm, and which go when the run ends.
"""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from dtomo.blocks import progress
from dtomo.blocks.turns import ReadFirst
from dtomo.errors import OutOfReach
from dtomo.pipeline.solving.slabs.ledger import Numbers
from dtomo.store import files

Work = Callable[[], Numbers]

SECONDS_BETWEEN = 3.0  # two marks of a task, and two looks at them. A shorter task leaves none.
PERCENT = 100


@dataclass
class Gauges:
    """Those of the pass `name`, for the driver."""

    folder: str
    name: str
    looked_at: float = field(default_factory=time.monotonic)

    def fitted_to(self, work: Work, slab: int) -> Work:
        place = f"{self.folder}/{self.name}@{slab}@"
        if isinstance(work, ReadFirst):
            return ReadFirst(partial(_read_first, place, work))
        return partial(_with_a_gauge, place, work)

    def slabs_done_of(self, unfinished: Collection[int]) -> float | None:
        """The sum of their shares, or None if it is too soon to look again."""
        if time.monotonic() - self.looked_at < SECONDS_BETWEEN:
            return None
        shares: dict[int, float] = {}
        with suppress(OSError, OutOfReach):
            for name, *numbers in (file.split("@") for file in files.names_in(self.folder)):
                if name == self.name and numbers[-1].isdecimal():
                    slab, percent = map(int, numbers)
                    shares[slab] = max(shares.get(slab, 0), percent / PERCENT)
        self.looked_at = time.monotonic()
        return sum(share for slab, share in shares.items() if slab in unfinished)


def _read_first(place: str, work: ReadFirst[Numbers]) -> Work:
    return partial(_with_a_gauge, place, work.read())


def _with_a_gauge(place: str, work: Work) -> Numbers:
    gauge = _Gauge(place)
    try:
        with progress.reported_to(gauge.show):
            return work()
    finally:
        gauge.remove()


@dataclass
class _Gauge:
    place: str
    percent: int = 0
    shown_at: float = field(default_factory=time.monotonic)

    def show(self, share: float) -> None:
        percent = min(int(PERCENT * share), PERCENT - 1)
        if percent <= self.percent or time.monotonic() - self.shown_at < SECONDS_BETWEEN:
            return
        with suppress(OSError, OutOfReach):  # which must not fail the slab
            files.write_into_folder(f"{self.place}{percent}", b"")
        self.remove()
        self.percent = percent
        self.shown_at = time.monotonic()

    def remove(self) -> None:
        if self.percent:
            with suppress(OSError, OutOfReach):
                files.remove(f"{self.place}{self.percent}")
