"""A time series as OME-Zarr 0.5: a volume's levels, each with the time as a first axis."""

from dataclasses import dataclass

import numpy as np

from dtomo.store import files
from dtomo.store.arrays import AxisSelection, Selection, StoredArray


def create_level(location: str, steps: int, of_a_step: StoredArray) -> StoredArray:
    """With a step's own files and chunks. What an interrupted run has written stays."""
    return StoredArray.create(
        location,
        (steps, *of_a_step.shape),
        of_a_step.dtype,
        piece=(1, *of_a_step.piece),
        chunks=(1, *of_a_step.chunks),
        axes=("t", "z", "y", "x"),
        keep=True,
    )


def can_take_the_files(series: StoredArray, of_a_step: StoredArray) -> bool:
    """An axis of length one does not change a file's bytes."""
    return (series.piece[1:], series.chunks[1:]) == (of_a_step.piece, of_a_step.chunks)


def move_in(series: StoredArray, step: int, of_a_step: StoredArray, within: str) -> None:
    """Those of its files that are left, if a run was cut off at this."""
    source = f"{of_a_step.location}/c"
    places = {f"{source}/{name}": f"{series.location}/c/{step}/{name}" for name in files.files_under(source)}
    files.move_files(places, within)


@dataclass(frozen=True)
class TimeStep:
    """One of a series' volumes, which is read like any other."""

    series: StoredArray
    number: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.series.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.series.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.series.chunks[1:]

    def __getitem__(self, region: Selection) -> np.ndarray:
        selections: tuple[AxisSelection, ...] = region if isinstance(region, tuple) else (region,)
        return self.series[self.number, *selections]


def volumes_in(array: StoredArray) -> list[StoredArray | TimeStep]:
    """The steps of a series' level, or just a volume's."""
    if array.ndim == 4:
        return [TimeStep(array, number) for number in range(array.shape[0])]
    return [array]
