"""A state as JSON, which names its blocks. Reading it back can make only dtomo's own dataclasses, and runs no code.

What JSON has no form for becomes an object whose keys tell its kind. Those keys are part of the stored format.
"""

import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Space, Vector
from dtomo.errors import DtomoError
from dtomo.store.records import Json


def encode(value: Any, blocks_of: Callable[[Vector], Json]) -> Json:
    """`blocks_of` gives what stands in the document for the blocks of a vector."""
    if isinstance(value, Vector):
        return {"vector": blocks_of(value), "space": encode(value.space, blocks_of)}
    if isinstance(value, Scalar):
        return {"scalar": encode(value.value, blocks_of)}
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list):
        return [encode(item, blocks_of) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item, blocks_of) for item in value]}
    if isinstance(value, dict):
        return {"dict": {name: encode(item, blocks_of) for name, item in value.items()}}
    if is_dataclass(value):
        kind = type(value)
        items = {field.name: encode(getattr(value, field.name), blocks_of) for field in fields(value)}
        return {"class": f"{kind.__module__}:{kind.__name__}", "fields": items}
    return value


def decode(document: Any, vector_of: Callable[[Space, Any], Vector]) -> Any:
    """`vector_of` makes a vector again, from its space and from what `blocks_of` gave for it."""
    match document:
        case list():
            return [decode(item, vector_of) for item in document]
        case {"vector": blocks, "space": space}:
            return vector_of(decode(space, vector_of), blocks)
        case {"scalar": encoded}:
            value = decode(encoded, vector_of)
            if isinstance(value, float):
                value = np.float64(value)  # as it was: Python's own floats raise where NumPy's give infinity
            return Scalar(value)
        case {"array": values, "shape": shape, "dtype": dtype}:
            return np.array(values, dtype).reshape(shape)
        case {"tuple": items}:
            return tuple(decode(items, vector_of))
        case {"dict": items}:
            return {name: decode(item, vector_of) for name, item in items.items()}
        case {"class": name, "fields": items}:
            kind = _own_dataclass(name)
            return kind(**{field: decode(item, vector_of) for field, item in items.items()})
    return document


def _own_dataclass(name: str) -> type:
    """The class that MODULE:CLASS names. Nothing is imported for it, since that would run code of the file's choice."""
    module, _, class_name = name.partition(":")
    for loaded in list(sys.modules):
        if _package_and_file(loaded) != _package_and_file(module):
            continue
        found = getattr(sys.modules[loaded], class_name, None)
        if isinstance(found, type) and is_dataclass(found) and found.__module__.startswith("dtomo."):
            return found
    raise DtomoError(f"The checkpoint holds a {name}, which this version of dtomo does not know.")


def _package_and_file(module: str) -> list[str]:
    """A module's name without the folders inside its package, so that a checkpoint outlives a move between those."""
    parts = module.split(".")
    return [*parts[:2], parts[-1]]
