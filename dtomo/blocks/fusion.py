"""From nodes to Dask tasks. A task costs the scheduler a millisecond, so there are as few as can be."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import Task, TaskRef

from dtomo.blocks.nodes import SCALARS, Held, Node, Source, needed_for, same
from dtomo.blocks.program import Program

Stage = tuple[int, int]  # home, level


def _pick(bundle: tuple[Any, ...], indices: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(bundle[index] for index in indices)


class Fusion:
    """The tasks that compute `kept`, which stay where they are, and `fetched`, which the task `report` returns.

    `places` gives, for each kept node, the key of its task, its index among the results, and their number.
    `group` neighbouring homes share their tasks, which pays when a block's work is less than a task's cost.
    """

    def __init__(self, kept: Sequence[Node], fetched: Sequence[Node], spill: str | None = None, group: int = 1) -> None:
        self._token, self._spill, self._group = uuid.uuid4().hex[:16], spill, group
        self.tasks: dict[Any, Task] = {}
        if spill:
            carriers = {node: Node(same, (node,), node.home) if type(node) is Source else node for node in kept}
        else:
            carriers = _bundled(kept, self._home)
        stages: dict[Stage, list[Node]] = defaultdict(list)
        for node in needed_for([*carriers.values(), *fetched]):
            if type(node) is Node:
                stages[self._stage(node)].append(node)

        self._exports: dict[Stage, dict[Node, int]] = defaultdict(dict)
        for node in (*carriers.values(), *fetched):
            self._export(node)
        for stage, nodes in stages.items():
            for node in nodes:
                for argument in node.arguments:
                    if type(argument) is Node and self._stage(argument) != stage:
                        self._export(argument)
        self._keys = {stage: self._key(_name(nodes), stage) for stage, nodes in stages.items()}
        for stage, nodes in stages.items():
            self._add(self._keys[stage], stage, nodes, list(self._exports[stage]))

        self.places = {node: self._place(carrier) for node, carrier in carriers.items()}
        self.passed_on = {node.future.key: node.future for node in carriers.values() if isinstance(node, Held)}
        self.report = self._key("report", (SCALARS, 0))
        self._add(self.report, (SCALARS, -1), [], list(fetched))

    def _home(self, node: Node) -> int:
        return node.home // self._group if node.home > 0 else node.home

    def _stage(self, node: Node) -> Stage:
        return self._home(node), node.level

    def _key(self, name: str, stage: Stage) -> tuple[str, int]:
        return f"{name}-{self._token}{stage[1]:x}", stage[0]

    def _export(self, node: Node) -> None:
        if type(node) is Node:
            exports = self._exports[self._stage(node)]
            exports.setdefault(node, len(exports))

    def _place(self, node: Node) -> tuple[Any, int | None, int]:
        if isinstance(node, Held):
            return node.future.key, node.index, node.size
        exports = self._exports[self._stage(node)]
        return self._keys[self._stage(node)], exports[node], len(exports)

    def _add(self, key: Any, stage: Stage, nodes: list[Node], outputs: list[Node]) -> None:
        inputs = (a for a in (*(a for node in nodes for a in node.arguments), *outputs) if isinstance(a, Node))
        foreign = (a for a in inputs if isinstance(a, Held) or (type(a) is Node and self._stage(a) != stage))
        by_task: dict[Any, list[Node]] = defaultdict(list)
        for node in dict.fromkeys(foreign):
            by_task[self._place(node)[0]].append(node)

        imports: dict[Node, tuple[int, int | None]] = {}
        references = []
        for number, (source, wanted) in enumerate(by_task.items()):
            indices: Any = tuple(self._place(node)[1] for node in wanted)
            if self._travels_too_heavily(wanted, stage):
                picked = (f"pick-{self._token}", f"{source}{indices}")
                self.tasks[picked] = Task(picked, _pick, TaskRef(source), indices)
                source, indices = picked, range(len(wanted))
            imports.update((node, (number, index)) for node, index in zip(wanted, indices, strict=True))
            references.append(TaskRef(source))
        spill = self._spill and nodes and f"{self._spill}/{stage[0]}.{stage[1]}"
        self.tasks[key] = Task(key, Program(nodes, outputs, imports, spill or None), *references)

    def _travels_too_heavily(self, wanted: list[Node], stage: Stage) -> bool:
        """Dask moves a task's whole result. Would that drag large values to another home that has no use for them?"""
        first = wanted[0]
        if self._spill or self._home(first) == stage[0] or len(wanted) == self._place(first)[2]:
            return False
        if isinstance(first, Held):
            return True
        return any(not node.small and node not in wanted for node in self._exports[self._stage(first)])


def _bundled(kept: Sequence[Node], home_of: Callable[[Node], int]) -> dict[Node, Node]:
    """Hand all that a home keeps to its last task, so that no old result lives on for the sake of one item."""
    uses = Counter(node.future.key for node in kept if isinstance(node, Held))
    last_level: dict[int, int] = defaultdict(int)
    for node in kept:
        last_level[home_of(node)] = max(last_level[home_of(node)], node.level)
    carriers = {}
    for node in kept:
        whole = isinstance(node, Held) and uses[node.future.key] == node.size
        if whole or (type(node) is Node and node.level == last_level[home_of(node)]):
            carriers[node] = node
        else:
            carriers[node] = Node(same, (node,), node.home)
            carriers[node].level = last_level[home_of(node)]
    return carriers


def _name(nodes: list[Node]) -> str:
    """What Dask's task stream shows."""
    steps = (step for node in nodes for step in (*node.arguments, node) if step is node or type(step) is Source)
    return "_".join(list(dict.fromkeys(step.name for step in steps if step.name))[:3]) or "update"
