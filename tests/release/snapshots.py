"""What release 0.1 did, as `record.py` wrote it down, and the means to compare today's code with that.

A later release may add names, flags, keys and keywords, so each comparison asks only for what was recorded. If one
fails, mend the code: the fixtures are never recorded again from later code.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release-0.1"
RELEASE = "0.1.0"

JSON_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


@cache
def recorded(name):
    """One of the JSON snapshots."""
    return json.loads((FIXTURES / f"{name}.json").read_text(encoding="utf-8"))


@cache
def recorded_arrays(name):
    """One of the NumPy snapshots."""
    with np.load(FIXTURES / f"{name}.npz") as file:
        return dict(file)


def recorded_values(case):
    """What a case of the program gave, by name. Arrays are in one snapshot, and single values in another."""
    values = dict(recorded("results")[case])
    for key, array in recorded_arrays("results").items():
        owner, _, name = key.partition(":")
        if owner == case:
            values[name] = array
    return values


def header_of(store):
    document = json.loads((store / "zarr.json").read_text(encoding="utf-8"))
    return document["attributes"]["dtomo"]


def typed_keys(document):
    """Every key of a document, at any depth, with its JSON type: a set of lines such as 'plan.shape[]: integer'."""
    lines = set()
    for key, value in json.loads(json.dumps(document)).items():
        lines.update(_typed_paths(key, value))
    return lines


def _typed_paths(path, value):
    yield f"{path}: {JSON_TYPES[type(value)]}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _typed_paths(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _typed_paths(f"{path}[]", item)


def assert_none_lost(today, released):
    lost = sorted(set(released) - set(today))
    assert not lost, f"The release had {lost}"


def assert_same_items(today, released):
    """Each item of the dictionary `released` is in `today`, with the same value."""
    assert_none_lost(today, released)
    for name, value in released.items():
        assert today[name] == value, f"{name} is {today[name]!r}, and was {value!r}"


def assert_same_values(today, released, tolerance):
    """Floating-point values may differ by `tolerance` times the largest of their array, and all others not at all."""
    assert_none_lost(today, released)
    for name, value in released.items():
        found = np.asarray(today[name])
        wanted = np.asarray(value)
        assert found.shape == wanted.shape, f"{name} has the shape {found.shape}, and had {wanted.shape}"
        if wanted.ndim:
            assert found.dtype == wanted.dtype, f"{name} is {found.dtype}, and was {wanted.dtype}"
        if wanted.dtype.kind == "f":
            largest = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
            np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * largest, err_msg=name)
        else:
            np.testing.assert_array_equal(found, wanted, err_msg=name)
