"""What the slabs of a run have done, in a small file for each. A task that finds its file there has nothing to do."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dtomo.driver.control import Cancelled
from dtomo.store import files

Numbers = dict[str, list[float]]  # what a task tells of its slab, by name and by step


@dataclass(frozen=True)
class Ledger:
    """Dask cannot stop a task, so one may outlive its run. At every step it checks that its `token` is current."""

    folder: str
    token: str

    def require_current(self) -> None:
        if files.read_json(f"{self.folder}/token.json") != {"token": self.token}:
            raise Cancelled

    def once(self, name: str, steps: int | None, work: Callable[[], Numbers]) -> Numbers:
        """The outcome of `work`, which is done only if it has not been done with as many `steps`."""
        location = f"{self.folder}/{name}.json"
        with suppress(files.Damaged):
            entry = files.read_json(location)
            if entry and entry["steps"] == steps:
                return {key: [_number(value) for value in values] for key, values in entry["numbers"].items()}
        self.require_current()
        if files.exists(location):  # it must not vouch for a slab that is half rewritten
            files.remove(location)
            files.flush_names(location)
        numbers = work()
        self.require_current()
        files.write_json(location, {"steps": steps, "numbers": files.strict_json(numbers)})
        return numbers


def _number(value: float | None) -> float:
    """JSON has no NaN."""
    return float("nan") if value is None else value


@contextmanager
def opened(folder: str) -> Iterator[Ledger]:
    ledger = Ledger(folder, uuid.uuid4().hex)
    files.write_json(f"{folder}/token.json", {"token": ledger.token})
    try:
        yield ledger
    finally:
        with suppress(Cancelled):  # another run has taken over
            ledger.require_current()
            files.remove(f"{folder}/token.json")
