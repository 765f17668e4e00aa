"""What each release did, as `record.py` wrote it down, and the means to compare today's code with that.

A later release may add names, flags, keys and keywords, so each comparison asks only for what was recorded. If one
fails, mend the code: the fixtures are never recorded again from later code.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.support import relative

FIXTURES = Path(__file__).parents[1] / "fixtures"

JSON_TYPES = {
    type(None): "null",
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


@dataclass(frozen=True)
class Release:
    name: str
    version: str  # as it calls itself, which two releases may have in common

    @property
    def folder(self):
        return FIXTURES / f"release-{self.name}"

    def recorded(self, name):
        """One of the JSON snapshots."""
        return _read_json(self.folder / f"{name}.json")

    def arrays(self, name):
        """One of the NumPy snapshots."""
        return _read_arrays(self.folder / f"{name}.npz")

    def values(self, case):
        """What a case of the program gave, by name. Arrays are in one snapshot, and single values in another."""
        values = dict(self.recorded("results")[case])
        for key, array in self.arrays("results").items():
            owner, _, name = key.partition(":")
            if owner == case:
                values[name] = array
        return values

    @property
    def matrix(self):
        return self.folder / "finished" / "matrix.zarr"

    def finished(self, run):
        return self.folder / "finished" / store_name(run)

    def interrupted(self, run):
        return self.folder / "interrupted" / store_name(run)


FIRST = Release("0.1", version="0.1.0")  # commit d0a7640
SECOND = Release("d8c9cc7", version="0.1.0")
RELEASES = [FIRST, SECOND]

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def each(argument, items_of):
    """Run a test for each release, and as its `argument` for each item that `items_of(release)` gives."""
    pairs = []
    for release in RELEASES:
        for item in items_of(release):
            label = getattr(item, "__name__", item)
            pairs.append(pytest.param(release, item, id=f"{release.name}-{label}"))
    return pytest.mark.parametrize(("release", argument), pairs)


@cache
def _read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


@cache
def _read_arrays(path):
    with np.load(path) as file:
        return dict(file)


def store_name(run):
    return f"{run.__name__}.zarr"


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


def assert_improved(today, released, truth):
    """The same values are there, and the volume is of the same kind and nearer to the truth."""
    assert_none_lost(today, released)
    assert today["x"].shape == released["x"].shape
    assert today["x"].dtype == released["x"].dtype
    assert relative(today["x"], truth) < relative(released["x"], truth)
