"""Part of an array that is itself read only where it is indexed."""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import ArraySource, Region


@dataclass(frozen=True)
class Windowed:
    """The positions `span` along one axis of `source`."""

    source: ArraySource
    axis: int
    span: range

    @property
    def shape(self) -> tuple[int, ...]:
        shape = list(self.source.shape)
        shape[self.axis] = len(self.span)
        return tuple(shape)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __getitem__(self, region: Region, /) -> np.ndarray:
        moved = [*region, *[slice(None)] * (self.axis + 1 - len(region))]
        wanted = self.span[moved[self.axis]]

        def read(first: int, stop: int) -> np.ndarray:
            moved[self.axis] = slice(first, stop)
            return self.source[tuple(moved)]

        if wanted.step == 1 or not wanted:
            return read(wanted.start, wanted.start + len(wanted))
        # Not every source takes a step, and none should read what lies between.
        return np.concatenate([read(position, position + 1) for position in wanted], self.axis)


def window(source: ArraySource, axis: int, span: slice) -> ArraySource:
    """An array in memory is cut at once, so that a task which takes the part does not carry the whole."""
    if isinstance(source, np.ndarray):
        return source[(slice(None),) * axis + (span,)]
    return Windowed(source, axis, range(source.shape[axis])[span])
