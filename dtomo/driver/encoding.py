"""A state as JSON, which names its blocks. Reading it back can make only dtomo's own dataclasses, and runs no code."""

import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.errors import DtomoError


def encode(value: Any, blocks_of: Callable[[Vector], Any]) -> Any:
    def inner(item: Any) -> Any:
        return encode(item, blocks_of)

    if isinstance(value, Vector):
        return {"vector": blocks_of(value), "space": inner(value.space)}
    if isinstance(value, Scalar):
        return {"scalar": inner(value.value)}
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list):
        return [inner(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [inner(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": {name: inner(item) for name, item in value.items()}}
    if is_dataclass(value):
        name = f"{type(value).__module__}:{type(value).__name__}"
        return {"class": name, "fields": {field.name: inner(getattr(value, field.name)) for field in fields(value)}}
    return value


def decode(document: Any, vector_of: Callable[[Any, Any], Vector]) -> Any:
    def inner(item: Any) -> Any:
        return decode(item, vector_of)

    match document:
        case list():
            return [inner(item) for item in document]
        case {"vector": blocks, "space": space}:
            return vector_of(inner(space), blocks)
        case {"scalar": value}:
            value = inner(value)
            return Scalar(np.float64(value) if isinstance(value, float) else value)
        case {"array": values, "shape": shape, "dtype": dtype}:
            return np.array(values, dtype).reshape(shape)
        case {"tuple": items}:
            return tuple(inner(items))
        case {"dict": items}:
            return {name: inner(item) for name, item in items.items()}
        case {"class": name, "fields": items}:
            module, _, kind = name.partition(":")
            found: Any = getattr(sys.modules.get(module), kind, None)
            if not is_dataclass(found) or not found.__module__.startswith("dtomo."):
                raise DtomoError(f"The checkpoint holds a {name}, which this version of dtomo does not know.")
            return found(**{field: inner(item) for field, item in items.items()})  # type: ignore[operator]
    return document
