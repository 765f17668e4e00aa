"""A tree of datasets, be it HDF5 or Zarr, in the one form in which it is searched for a scan."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from posixpath import commonpath
from typing import Any

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.errors import DtomoError
from dtomo.store.units import text_of

FLAT_NAME = re.compile(r"white|flat|bright", re.IGNORECASE)
DARK_NAME = re.compile(r"dark", re.IGNORECASE)

MOST_SETTINGS = 1 << 24

Attributes = Mapping[str, Any]  # whatever the file's writer put there


@dataclass(frozen=True)
class Paths:
    """Datasets that the user named."""

    data: str | None = None
    flats: str | None = None
    darks: str | None = None
    angles: str | None = None
    image_key: str | None = None


@dataclass(frozen=True)
class Dataset:
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Attributes
    identity: Hashable  # the same for all links to one dataset
    read: Callable[[], np.ndarray]  # all of it
    open: Callable[[], ArraySource]  # gives an array that can travel to a worker
    labels: Callable[[], list[str]] = list  # of its axes, where the container itself has a place for them

    def values(self) -> np.ndarray:
        """The values of a dataset of settings, such as the angles."""
        if self.size > MOST_SETTINGS:
            raise DtomoError(f"A list of angles or settings claims the shape {self.shape}. Is its header damaged?")
        return self.read()

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def unit(self) -> str:
        """Its unit as the file spells it, or empty."""
        return text_of(self.attributes.get("units", self.attributes.get("unit")))


@dataclass
class Tree:
    """Each by its path. `dangling` gives, for each link that leads nowhere, what it points at."""

    location: str
    datasets: dict[str, Dataset] = field(default_factory=dict)
    groups: dict[str, Attributes] = field(default_factory=dict)
    dangling: dict[str, str] = field(default_factory=dict)
    # These two grow as datasets are opened.
    files: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def entry_of(self, data: str) -> "Tree":
        """The tree without the file's other scans, whose settings are not those of the frames at `data`."""
        steps = data.split("/")[1:]
        frames = self.datasets[data]
        foreign = set()
        for path, dataset in self.datasets.items():
            # Another scan has its frames at the same path, but for the name of one group.
            own = path.split("/")[1:]
            if (
                len(own) == len(steps)
                and len(dataset.shape) == len(frames.shape)
                and dataset.identity != frames.identity
            ):
                differing = [place for place in range(len(steps)) if own[place] != steps[place]]
                if len(differing) == 1 and differing[0] < len(steps) - 1:
                    foreign.add("/".join(["", *own[: differing[0] + 1], ""]))
        holders = {path.split("/")[1] for path, dataset in self.datasets.items() if dataset.identity == frames.identity}
        for path, attributes in self.groups.items():
            is_entry = path.count("/") == 1 and text_of(attributes.get("NX_class")) == "NXentry"
            if is_entry and path[1:] not in holders and len(steps) > 1:
                foreign.add(f"{path}/")
        datasets = {path: dataset for path, dataset in self.datasets.items() if not path.startswith(tuple(foreign))}
        return replace(self, datasets=datasets)

    def named(self, path: str) -> str:
        """The tree's own spelling of a path that the user gave."""
        path = "/" + path.strip("/")
        self.refuse_if_dangling(path)
        if path not in self.datasets:
            raise DtomoError(f"{self.location} has no dataset {path}. {self.inventory()}")
        return path

    def refuse_if_dangling(self, path: str) -> None:
        for link, target in self.dangling.items():
            if f"{path}/".startswith(f"{link}/"):
                raise DtomoError(
                    f"In {self.location}, {link} is a link to {target}, which is missing. Put it in place."
                )

    def inventory(self) -> str:
        """A sentence that helps the user to name a dataset."""
        largest = sorted(self.unique(self.datasets), key=lambda path: -self.datasets[path].size)
        if not largest:
            return "It holds no datasets."
        listed = ", ".join(f"{path} {self.datasets[path].shape}" for path in largest[:5])
        return f"Its largest datasets are {listed}."

    def unique(self, paths: Iterable[str]) -> list[str]:
        """One path for each dataset: the first of its links, in the place of the last."""
        by_identity: dict[Hashable, str] = {}
        for path in paths:
            identity = self.datasets[path].identity
            by_identity[identity] = by_identity.pop(identity, path)
        return list(by_identity.values())


def nearest_first(paths: Iterable[str], to: str) -> list[str]:
    """Sorted by how much of the path `to` they share."""
    return sorted(paths, key=lambda path: -len(commonpath([path, to])))


def names_references(name: str) -> bool:
    """Whether a name or a path speaks of flats or darks."""
    return bool(FLAT_NAME.search(name) or DARK_NAME.search(name))
