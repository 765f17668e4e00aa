"""What the slabs of a run have done, in a small file for each. A run that resumes does only the others."""

from contextlib import suppress
from dataclasses import dataclass

from dtomo.store import files
from dtomo.store.drafts import Draft

Numbers = dict[str, list[float]]  # what a task tells of its slab, by name and by step


@dataclass(frozen=True)
class Ledger:
    """The driver keeps the entries. What tasks add to `folder` goes through the `draft`."""

    folder: str
    draft: Draft

    def recall(self, name: str, steps: int) -> dict[int, Numbers]:
        """The outcomes of the slabs that have been through the pass `name`, with as many `steps`, by their numbers."""
        outcomes = {}
        for file in files.names_in(f"{self.folder}/{name}"):
            location = f"{self.folder}/{name}/{file}"
            entry = None
            with suppress(files.Damaged):
                entry = files.read_json(location)
            if entry and entry["steps"] == steps and file.endswith(".json"):
                numbers = {key: [_number(value) for value in values] for key, values in entry["numbers"].items()}
                outcomes[int(file.removesuffix(".json"))] = numbers
            else:  # it must not vouch for a slab that is half rewritten
                files.remove(location)
                files.flush_names(location)
        return outcomes

    def enter(self, name: str, steps: int, slab: int, numbers: Numbers) -> None:
        """Call this only when all that the slab has written is committed."""
        files.write_json(f"{self.folder}/{name}/{slab}.json", {"steps": steps, "numbers": files.strict_json(numbers)})


def _number(value: float | None) -> float:
    """JSON has no NaN."""
    return float("nan") if value is None else value
