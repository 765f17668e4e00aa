"""What one task runs: a list of calls, each value dropped after its last use."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dtomo.blocks.nodes import Node
from dtomo.store.state import StoredBlock


class _Slot(NamedTuple):
    number: int


def _item(bundle: Any, index: int | None, small: bool) -> Any:
    value = bundle if index is None else bundle[index]
    return value.read() if isinstance(value, StoredBlock) and not small else value


class Program:
    """Computes `outputs` from bundles, which are the results of other tasks.

    `imports` says which bundle, and which item of it, a node comes from. With a `spill` folder, large outputs are
    written there as soon as they exist, and the task returns their names.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        outputs: Sequence[Node],
        imports: Mapping[Node, tuple[int, int | None]],
        spill: str | None = None,
    ) -> None:
        self.bundle_count = max((bundle + 1 for bundle, _ in imports.values()), default=0)
        self.output_count, self.spill = len(outputs), spill
        self.calls: list[tuple[Any, tuple[Any, ...]]] = []
        slots: dict[Node, _Slot] = {}

        def slot_of(node: Node) -> _Slot:
            if node not in slots:  # imports and sources are fetched only when first needed
                if node in imports:
                    call: Any = _item, (_Slot(imports[node][0]), imports[node][1], node.small)
                else:
                    call = node.function, tuple(slot_of(a) if isinstance(a, Node) else a for a in node.arguments)
                slots[node] = _Slot(self.bundle_count + len(self.calls))
                self.calls.append(call)
            return slots[node]

        for node in (*nodes, *outputs):
            slot_of(node)
        self.results = {slots[node].number: (place, node.small) for place, node in enumerate(outputs)}
        last_use = {slot.number: slot.number for slot in slots.values()}
        for number, (_, arguments) in enumerate(self.calls, self.bundle_count):
            last_use.update((a.number, number) for a in arguments if isinstance(a, _Slot))
        self.expiring: dict[int, list[int]] = {}
        for slot, number in last_use.items():
            self.expiring.setdefault(number, []).append(slot)

    def __dask_tokenize__(self) -> int:
        """Task keys are unique already, and hashing every program would take a sixth of the driver's time."""
        return id(self)

    def __call__(self, *bundles: Any) -> tuple[Any, ...]:
        values = dict(enumerate(bundles))
        results: list[Any] = [None] * self.output_count
        with np.errstate(all="ignore"):  # the driver reports a run that overflows
            for number, (function, arguments) in enumerate(self.calls, self.bundle_count):
                values[number] = function(*(values[a.number] if isinstance(a, _Slot) else a for a in arguments))
                if number in self.results:
                    place, small = self.results[number]
                    spills = self.spill and not small and isinstance(values[number], np.ndarray)
                    results[place] = (
                        StoredBlock.write(f"{self.spill}-{place}", values[number]) if spills else values[number]
                    )
                for slot in self.expiring.get(number, ()):
                    del values[slot]
        return tuple(results)
