"""From nodes to Dask tasks. A task costs the scheduler a millisecond, so there are as few as can be."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from dask.task_spec import Task, TaskRef

from dtomo.blocks.nodes import SCALARS, Held, Node, Source, needed_for, same
from dtomo.blocks.program import Bundle, Import, Program, Teamwork

TaskKey = Hashable  # what Dask knows a task by
Stage = tuple[int, int]  # a home and a level: the nodes that share both become one task

STEPS_IN_A_NAME = 3


class Address(NamedTuple):
    """Where a node's value is found once the tasks have run."""

    task: TaskKey
    position: int | None  # among that task's results, or None if the task gives the value by itself
    bundle_size: int  # the number of those results


class Fusion:
    """The tasks that compute `kept`, which stay where they are, and `fetched`, which come back to the driver.

    `group` neighbouring homes share their tasks, which pays when a block's work is less than a task's cost. With a
    `team` of several threads, a task has that many: for its homes side by side, or for the kernels of a single home.

    Attributes
    ----------
    tasks
        The graph for Dask.
    homes
        One more than the highest home in the tasks' keys.
    addresses
        Where each kept node's value will be.
    passed_on
        The futures of earlier tasks whose results are kept as they are.
    report_key
        The task that returns the values of `fetched`, in their order.
    """

    def __init__(
        self, kept: Sequence[Node], fetched: Sequence[Node], spill: str | None = None, group: int = 1, team: int = 1
    ) -> None:
        self._token = uuid.uuid4().hex[:16]
        self._spill = spill
        self._group = group
        self._team = team
        self.tasks: dict[TaskKey, Task] = {}

        # A carrier is the node that delivers a kept value: the node itself, or one that hands it on.
        carriers = _spilling_carriers(kept) if spill else _bundling_carriers(kept, self._home)
        outputs = [*carriers.values(), *fetched]
        stages: dict[Stage, list[Node]] = defaultdict(list)
        for node in needed_for(outputs):
            if type(node) is Node:
                stages[self._stage(node)].append(node)

        # A task returns what was asked for, and what other tasks need.
        self._exports: dict[Stage, dict[Node, int]] = defaultdict(dict)  # with each node's position
        for node in outputs:
            self._export(node)
        for stage, nodes in stages.items():
            for node in nodes:
                for argument in node.arguments:
                    if type(argument) is Node and self._stage(argument) != stage:
                        self._export(argument)

        self.homes = 1 + max((home for home, _ in stages), default=SCALARS)
        self._keys = {stage: self._key(_task_name(nodes), stage) for stage, nodes in stages.items()}
        for stage, nodes in stages.items():
            self._add_task(self._keys[stage], stage, nodes, list(self._exports[stage]))

        self.addresses = {node: self._address(carrier) for node, carrier in carriers.items()}
        self.passed_on = {node.future.key: node.future for node in carriers.values() if isinstance(node, Held)}
        self.report_key = self._key("report", (SCALARS, 0))
        # No node has the level −1, so the report computes none and imports them all.
        self._add_task(self.report_key, (SCALARS, -1), [], list(fetched))

    def _home(self, node: Node) -> int:
        """That of the node's group. The home of the scalars is negative, and joins no group."""
        return node.home // self._group if node.home > 0 else node.home

    def _stage(self, node: Node) -> Stage:
        return self._home(node), node.level

    def _key(self, name: str, stage: Stage) -> tuple[str, int]:
        home, level = stage
        return f"{name}-{self._token}{level:x}", home

    def _export(self, node: Node) -> None:
        if type(node) is Node:
            exports = self._exports[self._stage(node)]
            exports.setdefault(node, len(exports))

    def _address(self, node: Node) -> Address:
        if isinstance(node, Held):
            return Address(node.future.key, node.index, node.size)
        stage = self._stage(node)
        exports = self._exports[stage]
        return Address(self._keys[stage], exports[node], len(exports))

    def _add_task(self, key: TaskKey, stage: Stage, nodes: list[Node], outputs: list[Node]) -> None:
        imports: dict[Node, Import] = {}
        references = []
        for number, (source, wanted) in enumerate(self._foreign_inputs(stage, nodes, outputs).items()):
            positions = tuple(address.position for address in wanted.values())
            if self._travels_too_heavily(wanted, stage):
                # A task of its own picks the wanted values out first, and only those travel.
                picker = (f"pick-{self._token}", f"{source}{positions}")
                self.tasks[picker] = Task(picker, _pick, TaskRef(source), positions)
                source = picker
                positions = tuple(range(len(wanted)))
            for node, position in zip(wanted, positions, strict=True):
                imports[node] = Import(number, position)
            references.append(TaskRef(source))

        home, level = stage
        work: Program | Teamwork
        if self._team > 1 and nodes and home != SCALARS:
            work = self._teamwork(level, nodes, outputs, imports)
        else:
            work = Program(nodes, outputs, imports, self._spill_name(home, level) if nodes else None)
        self.tasks[key] = Task(key, work, *references)

    def _teamwork(self, level: int, nodes: list[Node], outputs: list[Node], imports: dict[Node, Import]) -> Teamwork:
        """Nodes of one level and of different homes never wait for each other."""
        nodes_of: dict[int, list[Node]] = defaultdict(list)
        positions_of: dict[int, list[int]] = defaultdict(list)
        for node in nodes:
            nodes_of[node.home].append(node)
        for position, node in enumerate(outputs):
            positions_of[node.home].append(position)
        programs = []
        for home, positions in positions_of.items():
            own_outputs = [outputs[position] for position in positions]
            programs.append(Program(nodes_of[home], own_outputs, imports, self._spill_name(home, level)))
        return Teamwork(programs, list(positions_of.values()), self._team)

    def _spill_name(self, home: int, level: int) -> str | None:
        return self._spill and f"{self._spill}/{home}.{level}"

    def _foreign_inputs(
        self, stage: Stage, nodes: list[Node], outputs: list[Node]
    ) -> dict[TaskKey, dict[Node, Address]]:
        """What a task needs of other tasks, by the task that has it."""
        inputs = [argument for node in nodes for argument in node.arguments if isinstance(argument, Node)]
        by_task: dict[TaskKey, dict[Node, Address]] = defaultdict(dict)
        for node in dict.fromkeys(inputs + outputs):
            if isinstance(node, Held) or (type(node) is Node and self._stage(node) != stage):
                address = self._address(node)
                by_task[address.task][node] = address
        return by_task

    def _travels_too_heavily(self, wanted: dict[Node, Address], stage: Stage) -> bool:
        """Dask moves a task's whole result. Would that drag large values to another home that has no use for them?"""
        if self._spill:  # only the names of files travel
            return False
        first = next(iter(wanted))
        home, _ = stage
        if self._home(first) == home or len(wanted) == wanted[first].bundle_size:
            return False
        if isinstance(first, Held):  # its companions are unknown, and are taken to be large
            return True
        companions = self._exports[self._stage(first)]
        return any(not node.small and node not in wanted for node in companions)


def _pick(bundle: Bundle, positions: tuple[int, ...]) -> Bundle:
    return tuple(bundle[position] for position in positions)


def _spilling_carriers(kept: Sequence[Node]) -> dict[Node, Node]:
    """A source has no task of its own, so it gets one that writes it to storage."""
    carriers = {}
    for node in kept:
        carriers[node] = Node(same, (node,), node.home) if type(node) is Source else node
    return carriers


def _bundling_carriers(kept: Sequence[Node], home_of: Callable[[Node], int]) -> dict[Node, Node]:
    """Hand all that a home keeps to its last task, so that no old result lives on for the sake of one item."""
    kept_of_bundle = Counter(node.future.key for node in kept if isinstance(node, Held))
    last_levels: dict[int, int] = defaultdict(int)
    for node in kept:
        home = home_of(node)
        last_levels[home] = max(last_levels[home], node.level)

    carriers = {}
    for node in kept:
        last_level = last_levels[home_of(node)]
        is_in_kept_bundle = isinstance(node, Held) and kept_of_bundle[node.future.key] == node.size
        is_in_last_task = type(node) is Node and node.level == last_level
        if is_in_kept_bundle or is_in_last_task:
            carriers[node] = node
        else:
            carrier = Node(same, (node,), node.home)
            carrier.level = last_level
            carriers[node] = carrier
    return carriers


def _task_name(nodes: list[Node]) -> str:
    """What Dask's task stream shows: the first few names among the nodes and the sources that they read."""
    names = []
    for node in nodes:
        for argument in node.arguments:
            if type(argument) is Source and argument.name:
                names.append(argument.name)
        if node.name:
            names.append(node.name)
    distinct = list(dict.fromkeys(names))
    return "_".join(distinct[:STEPS_IN_A_NAME]) or "update"
