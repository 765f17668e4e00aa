"""Reaching the vectors and scalars inside a tree: any nest of dataclasses, tuples, lists and dictionaries.

Subclasses of the last three, such as a NamedTuple, are not looked into.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from dtomo.blocks.nodes import Node
from dtomo.blocks.scalar import Scalar
from dtomo.blocks.vector import Vector

Tree = TypeVar("Tree")
Name = TypeVar("Name")

# Takes a node and whether it belongs to a Scalar, and gives what stands in its place: another node, or its value.
Change = Callable[[Node, bool], Any]


class Evaluate(Protocol):
    """`Executor.evaluate`, for code that needs values and knows nothing else of executors."""

    def __call__(self, tree: Tree, /) -> Tree:
        """`tree` with its vectors computed where they live, and its scalars brought here."""


def map_nodes(tree: Any, change: Change) -> Any:
    """`tree` with each node replaced by `change(node, is_scalar)`. Parts that hold no node are not copied."""
    kind = type(tree)
    if kind is Scalar:
        if isinstance(tree.value, Node):
            return Scalar(change(tree.value, True))
        return tree
    if kind is Vector:
        blocks = map_nodes(tree.blocks, change)
        return tree if blocks is tree.blocks else Vector(tree.space, blocks)
    if isinstance(tree, Node):
        return change(tree, False)
    if kind is tuple or kind is list:
        items = [map_nodes(item, change) for item in tree]
        is_unchanged = all(new is old for new, old in zip(items, tree, strict=True))
        return tree if is_unchanged else kind(items)
    if kind is dict:
        changed = _changed_items(tree, change)
        return tree | changed if changed else tree
    if hasattr(kind, "__dataclass_fields__"):
        fields = {name: getattr(tree, name) for name in kind.__dataclass_fields__}
        changed = _changed_items(fields, change)
        return replace(tree, **changed) if changed else tree
    return tree


def _changed_items(items: dict[Name, Tree], change: Change) -> dict[Name, Tree]:
    changed = {}
    for name, old in items.items():
        new = map_nodes(old, change)
        if new is not old:
            changed[name] = new
    return changed


def nodes_in(tree: Any) -> tuple[list[Node], list[Node]]:
    """The nodes of vectors, and those of scalars, each once."""
    # Dictionaries serve as sets that keep their order.
    of_vectors: dict[Node, None] = {}
    of_scalars: dict[Node, None] = {}

    def note(node: Node, is_scalar: bool) -> Node:
        if is_scalar:
            of_scalars[node] = None
        else:
            of_vectors[node] = None
        return node

    map_nodes(tree, note)
    return list(of_vectors), list(of_scalars)
