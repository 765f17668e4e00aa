"""Reading a finished result: which of its arrays a name stands for, its levels, and the size of their voxels."""

from dataclasses import dataclass
from posixpath import dirname
from typing import Self

import numpy as np

from dtomo.errors import DtomoError
from dtomo.store import files, header, replacing
from dtomo.store.arrays import StoredArray
from dtomo.store.header import Header
from dtomo.store.records import Summary
from dtomo.store.volume import level_shapes

VOLUMES = "volume", "posterior", "series"
RESULTS = *VOLUMES, "solution"


@dataclass(frozen=True)
class Finished:
    """An `image` is a folder of levels in a `store`. That of a linear system has no voxels, and only one level."""

    store: str
    image: str
    header: Header

    @classmethod
    def at(cls, location: str, kinds: tuple[str, ...] = RESULTS) -> Self:
        """`location` is a store, or one image in a posterior, such as its std. A posterior stands for its mean."""
        replacing.settle(location)
        parent = dirname(location)
        if header.peek(location) is None and header.peek(parent) and files.exists(f"{location}/zarr.json"):
            return cls(parent, location, header.read(parent, "volume", "posterior"))
        found = header.read(location, *kinds)
        return cls(location, f"{location}/mean" if found["format"] == "posterior" else location, found)

    @property
    def record(self) -> Summary:
        return self.header["summary"]

    def level(self, number: int) -> StoredArray:
        has_levels = "voxel_size" in self.record
        if not has_levels and number:
            raise DtomoError(f"{self.store} solves a linear system, and has no smaller levels.")
        if not has_levels and self.header["format"] == "posterior":
            return StoredArray(self.image)
        if not files.exists(f"{self.image}/{number}"):
            if not number:
                raise DtomoError(f"{self.image} holds no volume. Name the whole store, {self.store}.")
            levels = enumerate(level_shapes(self.shape))
            stored = [f"{level} {shape}" for level, shape in levels if files.exists(f"{self.image}/{level}")]
            raise DtomoError(f"{self.image} has no level {number}. Its levels are: {', '.join(stored)}.")
        return StoredArray(f"{self.image}/{number}")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the full size, and of one time step."""
        return self.level(0).shape[-3:]

    def voxel_size(self, level: int = 0) -> tuple[float, ...] | None:
        if "voxel_size" not in self.record:
            return None
        return tuple((shrinking(self.shape, level) * self.record["voxel_size"]).tolist())


def shrinking(shape: tuple[int, ...], level: int) -> np.ndarray:
    """How many voxels of the full size one of a level spans, along each axis. An axis of one is not halved again."""
    return 2 ** (np.array(level_shapes(shape)[:level]).reshape(-1, 3) > 1).sum(axis=0)
