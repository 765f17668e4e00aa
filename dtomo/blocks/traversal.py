"""Reaching the vectors and scalars inside dataclasses, tuples, lists and dictionaries."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dtomo.blocks.nodes import Node
from dtomo.blocks.scalar import Scalar
from dtomo.blocks.vector import Vector


def map_nodes(tree: Any, change: Callable[[Node, bool], Any]) -> Any:
    """`tree` with each node replaced by `change(node, is_scalar)`. Parts that hold no node are not copied."""
    kind = type(tree)
    if kind is Scalar:
        return Scalar(change(tree.value, True)) if isinstance(tree.value, Node) else tree
    if kind is Vector:
        blocks = map_nodes(tree.blocks, change)
        return tree if blocks is tree.blocks else Vector(tree.space, blocks)
    if isinstance(tree, Node):
        return change(tree, False)
    if kind is tuple or kind is list:
        items = [map_nodes(item, change) for item in tree]
        return tree if all(new is old for new, old in zip(items, tree, strict=True)) else kind(items)
    if kind is dict:
        return tree | changed if (changed := _changed(tree, change)) else tree
    if hasattr(kind, "__dataclass_fields__"):
        changed = _changed({name: getattr(tree, name) for name in kind.__dataclass_fields__}, change)
        return replace(tree, **changed) if changed else tree
    return tree


def _changed(items: dict[Any, Any], change: Callable[[Node, bool], Any]) -> dict[Any, Any]:
    return {name: new for name, old in items.items() if (new := map_nodes(old, change)) is not old}


def nodes_in(tree: Any) -> tuple[list[Node], list[Node]]:
    """The nodes of vectors, and those of scalars, each once."""
    found: tuple[dict[Node, None], dict[Node, None]] = {}, {}

    def note(node: Node, is_scalar: bool) -> Node:
        found[is_scalar][node] = None
        return node

    map_nodes(tree, note)
    return list(found[0]), list(found[1])
