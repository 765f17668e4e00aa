"""Looking up the settings that a tree of datasets states beside its frames."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtomo.scans.readers.trees.dataset_tree import Tree, nearest_first
from dtomo.store.text import number_in
from dtomo.store.units import METERS, length_unit, text_of


class Field(NamedTuple):
    path: str
    value: float
    unit: str  # as the file spells it

    @property
    def meters(self) -> float | None:
        unit = length_unit(self.unit)
        return None if unit is None else self.value * METERS[unit]

    def __str__(self) -> str:
        return f"{self.path} = {self.value:.6g} {self.unit}".strip()


@dataclass(frozen=True)
class Fields:
    """Each method takes patterns for the ends of paths, from the most telling to the least."""

    tree: Tree
    data: str  # the path of the frames
    count: int  # of the frames, with any flats and darks among them
    views: np.ndarray  # which of them are projections

    @cached_property
    def _nearest_first(self) -> list[str]:
        return nearest_first(self.tree.datasets, self.data)

    def paths(self, *endings: str) -> list[str]:
        patterns = [re.compile(rf"/({ending})$") for ending in endings]
        return [path for pattern in patterns for path in self._nearest_first if pattern.search(path)]

    def numbers(self, *endings: str) -> list[Field]:
        """The settings that hold one finite number, perhaps as text or once for each frame."""
        found = []
        for path in self.paths(*endings):
            dataset = self.tree.datasets[path]
            value: float | None = None
            if dataset.is_numeric and dataset.size in (1, self.count) and len(dataset.shape) <= 2:
                values = np.ravel(dataset.values()).astype(np.float64)
                value = float(values[0]) if (values == values[0]).all() else None
            elif dataset.size == 1:
                value = number_in(text_of(dataset.values()).strip().rstrip("xX"))  # an objective may be called 10x
            if value is not None and np.isfinite(value):
                found.append(Field(path, value, dataset.unit))
        return found

    def number(self, *endings: str) -> Field | None:
        return next(iter(self.numbers(*endings)), None)

    def positive(self, *endings: str) -> Field | None:
        return next((field for field in self.numbers(*endings) if field.value > 0), None)

    def text(self, *endings: str) -> str:
        """A setting's text in lower case, and empty if there is none."""
        paths = [path for path in self.paths(*endings) if self.tree.datasets[path].size == 1]
        return text_of(self.tree.datasets[paths[0]].values()).strip().lower() if paths else ""

    def lists(self, *endings: str) -> dict[str, np.ndarray]:
        """By their paths, the settings with a number for each frame or for each view."""
        found = {}
        for path in self.tree.unique(self.paths(*endings)):
            dataset = self.tree.datasets[path]
            if dataset.is_numeric and dataset.size in (self.count, len(self.views)):
                found[path] = np.ravel(dataset.values()).astype(np.float64)
        return found

    def of_views(self, values: np.ndarray) -> np.ndarray:
        return values[self.views] if len(values) == self.count else values
