"""What one task runs: a list of calls, each value dropped after its last use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dtomo.blocks import progress
from dtomo.blocks.nodes import Node
from dtomo.kernels import team
from dtomo.store.state import StoredBlock

Bundle = tuple[Any, ...]  # the results of one task


class Import(NamedTuple):
    """Where a task finds a value that another task made."""

    bundle: int  # among the task's arguments
    position: int | None  # in that bundle, or None if the argument is the value itself


class _Slot(NamedTuple):
    """Stands for a value among a call's arguments. The bundles have the first numbers, and each call the next."""

    number: int


def _imported(bundle: Bundle, position: int | None, small: bool) -> Any:
    value = bundle if position is None else bundle[position]
    if isinstance(value, StoredBlock) and not small:  # it was spilled
        return value.read()
    return value


class Program:
    """Computes `outputs` from bundles, which are the results of other tasks.

    `imports` says which bundle, and which item of it, a node comes from. With a `spill` folder, large outputs are
    written there as soon as they exist, and the task returns their names.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        outputs: Sequence[Node],
        imports: Mapping[Node, Import],
        spill: str | None = None,
    ) -> None:
        self.bundle_count = max((origin.bundle + 1 for origin in imports.values()), default=0)
        self.output_count = len(outputs)
        self.spill = spill
        self.calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []  # each a function and its arguments
        slots: dict[Node, _Slot] = {}
        for node in (*nodes, *outputs):
            self._slot_of(node, slots, imports)
        # For each slot that is an output: its position among the results, and whether it is small.
        self.outputs = {slots[node].number: (position, node.small) for position, node in enumerate(outputs)}
        self.expiring = self._expiring_slots()

    def _slot_of(self, node: Node, slots: dict[Node, _Slot], imports: Mapping[Node, Import]) -> _Slot:
        """Adds the node's call if it is new, so that imports and sources are fetched only when first needed."""
        if node in slots:
            return slots[node]
        if node in imports:
            origin = imports[node]
            self.calls.append((_imported, (_Slot(origin.bundle), origin.position, node.small)))
        else:
            arguments = tuple(
                self._slot_of(given, slots, imports) if isinstance(given, Node) else given for given in node.arguments
            )
            self.calls.append((node.function, arguments))
        slots[node] = _Slot(self.bundle_count + len(self.calls) - 1)
        return slots[node]

    def _expiring_slots(self) -> dict[int, list[int]]:
        """For each call, the slots that no later call needs."""
        last_use = {}
        for number, (_, arguments) in enumerate(self.calls, self.bundle_count):
            last_use[number] = number
            for argument in arguments:
                if isinstance(argument, _Slot):
                    last_use[argument.number] = number
        expiring: dict[int, list[int]] = {}
        for slot, number in last_use.items():
            expiring.setdefault(number, []).append(slot)
        return expiring

    def __dask_tokenize__(self) -> int:
        """Task keys are unique already, and hashing every program would take a sixth of the driver's time."""
        return id(self)

    def __call__(self, *bundles: Bundle) -> Bundle:
        # Only `values` refers to a value, and no local name does, so that deleting its slot frees its memory.
        values = dict(enumerate(bundles))
        results: list[Any] = [None] * self.output_count
        with np.errstate(all="ignore"):  # the driver reports a run that overflows
            for number, (function, arguments) in enumerate(self.calls, self.bundle_count):
                filled = (values[given.number] if isinstance(given, _Slot) else given for given in arguments)
                values[number] = function(*filled)
                if number in self.outputs:
                    position, small = self.outputs[number]
                    results[position] = values[number]
                    if self.spill and not small and isinstance(results[position], np.ndarray):
                        results[position] = StoredBlock.write(f"{self.spill}-{position}", results[position])
                for slot in self.expiring.get(number, ()):
                    del values[slot]
                progress.reach((number - self.bundle_count) / len(self.calls))
        return tuple(results)


@dataclass(frozen=True)
class Teamwork:
    """A task that has all the `threads` of a worker. Several programs share them, and a single one has them all.

    `positions` says where each program's results go among the task's.
    """

    programs: Sequence[Program]
    positions: Sequence[Sequence[int]]
    threads: int

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __call__(self, *bundles: Bundle) -> Bundle:
        with team.of(self.threads):
            parts = team.each(lambda program: program(*bundles), self.programs)
        results = dict(zip(chain(*self.positions), chain(*parts), strict=True))
        return tuple(results[position] for position in range(len(results)))
