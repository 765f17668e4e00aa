"""What a run was given, as JSON: the record of its choices, and the test of whether another run may resume it."""

import hashlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dtomo.store import files


def described(value: Any) -> Any:
    """Small values as they are, and arrays by a digest."""
    if isinstance(value, np.generic):
        return described(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256()
        for plane in np.atleast_2d(value) if value.ndim < 3 else value:
            digest.update(np.ascontiguousarray(plane).view(np.uint8).data)
        return f"array {value.shape} {digest.hexdigest()[:16]}"
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, dict):
        return {name: described(item) for name, item in value.items()}
    if isinstance(value, range):
        return f"{value.start}:{value.stop}"
    if hasattr(value, "__dask_graph__"):
        return f"dask array {value.name}"
    if hasattr(value, "keywords") and not is_dataclass(value) and callable(value.keywords):
        return {"type": type(value).__name__} | described(value.keywords())
    if is_dataclass(value):
        return described({field.name: getattr(value, field.name) for field in fields(value)})
    if hasattr(value, "__slots__"):
        return [described(getattr(value, name)) for name in value.__slots__]
    return described(vars(value)) if type(value).__module__.startswith("dtomo.") else type(value).__name__


def digest_of(value: Any) -> str:
    return hashlib.sha256(repr(described(value)).encode()).hexdigest()[:16]


def files_digest(locations: list[str]) -> str:
    """Changes when any of these files, or any file in these folders, is rewritten."""
    marks = []
    for location in locations:
        system = files.filesystem(location)
        found = system.find(location, detail=True).values() if system.isdir(location) else [system.info(location)]
        marks += [(info["size"], str(info.get("ETag") or info.get("mtime"))) for info in found]
    return digest_of(marks)


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """`max_iterations` may change, since a run's iterates do not depend on it."""
    names = (
        name for name in old | new if old.get(name) != new.get(name) and name not in ("max_iterations", "streaming")
    )
    opaque = "scan", "A", "b"
    return [
        f"the {name} differs" if name in opaque else f"{name} was {old.get(name)!r} and is now {new.get(name)!r}"
        for name in names
    ]
