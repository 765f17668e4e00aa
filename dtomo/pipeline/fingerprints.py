"""What a run was given, as JSON: the record of its choices, and the test of whether another run may resume it."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass

import numpy as np

from dtomo.kernels.sparse import Rows
from dtomo.options.keywords import ReconstructKeywords, SampleKeywords
from dtomo.options.option import options_in
from dtomo.store import files
from dtomo.store.records import Choices, Json

DIGEST_LENGTH = 16
MAY_CHANGE = ("max_iterations", "streaming")  # the iterates do not depend on these
DIGESTS = ("scan", "A", "b")  # whose values would tell a user nothing


def choices_of(values: Mapping[str, object]) -> Choices:
    return {name: described(value) for name, value in values.items()}


def described(value: object) -> Json:
    """Small values as they are, and arrays by a digest. Stores keep this, so it must not change between releases."""
    if isinstance(value, np.generic):
        return described(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return f"array {value.shape} {_digest_of_array(value)}"
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, dict):
        return choices_of(value)
    if isinstance(value, range):
        return f"{value.start}:{value.stop}"
    if hasattr(value, "__dask_graph__") and hasattr(value, "name"):
        return f"dask array {value.name}"
    if is_dataclass(value):
        # A field that is younger than the stores opts out, so as not to change their digests.
        kept = [field.name for field in fields(value) if field.metadata.get("described", True)]
        return choices_of({name: getattr(value, name) for name in kept})
    if hasattr(value, "keywords") and callable(value.keywords):  # a geometry
        return choices_of({"type": type(value).__name__} | value.keywords())
    if isinstance(value, Rows):  # whichever way it is laid out
        return described([value.columns, value.data, value.indices, value.indptr])
    if hasattr(value, "__slots__"):
        return [described(getattr(value, name)) for name in value.__slots__]
    if type(value).__module__.startswith("dtomo."):
        return choices_of(vars(value))
    return type(value).__name__


def _digest_of_array(array: np.ndarray) -> str:
    digest = hashlib.sha256()
    for plane in np.atleast_2d(array):  # so that a broadcast array is never copied whole
        digest.update(np.ascontiguousarray(plane).view(np.uint8).data)
    return digest.hexdigest()[:DIGEST_LENGTH]


def digest_of(value: object) -> str:
    return hashlib.sha256(repr(described(value)).encode()).hexdigest()[:DIGEST_LENGTH]


def files_digest(locations: list[str]) -> str:
    """A digest that changes when any of these files, or any file in these folders, is rewritten."""
    marks = []
    for location in locations:
        system = files.filesystem(location)
        if system.isdir(location):
            found = system.find(location, detail=True).values()
        else:
            found = [system.info(location)]
        marks += [(info["size"], str(info.get("ETag") or info.get("mtime"))) for info in found]
    return digest_of(marks)


def differences(old: Choices, new: Choices) -> list[str]:
    """What keeps a run with the `new` choices from resuming one with the `old`."""
    if "model" not in old and new.get("model") == "joseph":  # which was the only one
        old = old | {"model": "joseph"}
    # An option that is younger than the old run had its default there.
    declared = options_in(SampleKeywords) | options_in(ReconstructKeywords)
    old = {name: described(declared[name].default) for name in new if name in declared} | old
    changes = []
    for name in old | new:
        if old.get(name) == new.get(name) or name in MAY_CHANGE:
            continue
        if name in DIGESTS:
            changes.append(f"the {name} differs")
        else:
            changes.append(f"{name} was {old.get(name)!r} and is now {new.get(name)!r}")
    return changes
