"""Work that has been described and not yet done.

Every node has a home, usually the number of the block that it belongs to, and a level, which counts how often data
had to change homes on its way there. Nodes with the same home and level never wait for anything but each other, so
they become one task.
"""

from collections.abc import Callable, Iterable
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from dask.task_spec import TaskRef
    from distributed import Future

Value = TypeVar("Value")

SCALARS = -1  # the home of sums over all blocks

_serials = count()


class Node:
    """`function(*arguments)`, where arguments may be nodes. `name` labels the task; `small` values travel freely."""

    __slots__ = ("arguments", "function", "home", "level", "name", "serial", "small")

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], home: int, name: str = "", small: bool = False
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.home = home
        self.name = name
        self.small = small
        self.serial = next(_serials)  # a node is made after its inputs, so serials give an order to compute in

        level = 0
        for argument in arguments:
            if type(argument) is Node:  # a Source or a Held is there from the start, and delays nothing
                arrival = argument.level if argument.home == home else argument.level + 1
                if arrival > level:
                    level = arrival
        self.level: int = level


class Source(Node):
    """A value with no inputs, such as a read from storage. Each task that needs it makes its own."""

    __slots__ = ()


class Held(Node):
    """A value that a worker holds: item `index` of the `size` results of the task behind `future`, or all of it."""

    __slots__ = ("future", "index", "size")

    def __init__(self, future: "Future | TaskRef", index: int | None, size: int, home: int) -> None:
        super().__init__(same, (), home)
        self.future = future
        self.index = index
        self.size = size


Block = Node | np.ndarray  # a part of a vector: the work that gives it, or its values


def same(value: Value) -> Value:
    return value


def lazy(
    function: Callable[..., Value], *arguments: Any, home: int | None = None, name: str = "", small: bool = False
) -> Node | Value:
    """A node for the call, by default at the home of its first node. With no node to wait for, the value itself."""
    for argument in arguments:
        if isinstance(argument, Node):
            if home is None:
                home = argument.home
            return Node(function, arguments, home, name, small)
    return function(*arguments)


def needed_for(outputs: Iterable[Node]) -> list[Node]:
    """`outputs` and all that they depend on, each after its inputs."""
    found = set(outputs)
    pending = list(found)
    while pending:
        for argument in pending.pop().arguments:
            if isinstance(argument, Node) and argument not in found:
                found.add(argument)
                pending.append(argument)
    return sorted(found, key=lambda node: node.serial)
