"""Work that has been described and not yet done.

Every node has a home, usually the number of the block that it belongs to, and a level, which counts how often data
had to change homes on its way there. Nodes with the same home and level never wait for anything but each other, so
they become one task.
"""

from collections.abc import Callable, Iterable
from itertools import count
from typing import Any

SCALARS = -1  # the home of sums over all blocks

_serials = count()


class Node:
    """`function(*arguments)`, where arguments may be nodes. `name` labels the task; `small` values travel freely."""

    __slots__ = ("arguments", "function", "home", "level", "name", "serial", "small")

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], home: int, name: str = "", small: bool = False
    ) -> None:
        self.function, self.arguments, self.home, self.name, self.small = function, arguments, home, name, small
        self.serial = next(_serials)
        self.level: int = max((a.level + (a.home != home) for a in arguments if type(a) is Node), default=0)


class Source(Node):
    """A value with no inputs, such as a read from storage. Each task that needs it makes its own."""

    __slots__ = ()


class Held(Node):
    """A value that a worker holds: item `index` of the `size` results of the task behind `future`, or all of it."""

    __slots__ = ("future", "index", "size")

    def __init__(self, future: Any, index: int | None, size: int, home: int) -> None:
        super().__init__(same, (), home)
        self.future, self.index, self.size = future, index, size


def same(value: Any) -> Any:
    return value


def lazy(
    function: Callable[..., Any], *arguments: Any, home: int | None = None, name: str = "", small: bool = False
) -> Any:
    """A node for the call, by default at the home of its first node. With no node to wait for, the value itself."""
    for argument in arguments:
        if isinstance(argument, Node):
            return Node(function, arguments, argument.home if home is None else home, name, small)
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
