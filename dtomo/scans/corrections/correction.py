"""What a correction is: a step from the values in a file towards line integrals, which works on any block of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from dtomo.options.scan_options import ScanOptions


@dataclass
class Block:
    """Some rows of some frames, which the corrections change in turn."""

    values: np.ndarray  # (view, row, column), with all columns of the file
    views: np.ndarray  # their numbers in the scan
    rows: slice  # of the file, that `values` holds
    wanted_rows: slice  # of the file. The others were read only since some correction reaches them.
    dark: np.ndarray | None = None  # the mean of the darks in `rows`
    flats: tuple[np.ndarray, ...] = ()  # likewise, of each series of flats among or next to the views
    is_repaired: np.ndarray = field(init=False)  # for each of the values

    def __post_init__(self) -> None:
        self.is_repaired = np.zeros(self.values.shape, bool)


class Correction(ABC):
    """A subclass is a frozen dataclass of its settings. It writes `apply`, and overrides what else does not suit it."""

    needs_all_views: ClassVar[bool] = False  # then it is applied last, to rows of the stored sinogram
    fingerprint_if_absent: ClassVar[Mapping[str, object]] = {}  # what a store records of a scan without it

    @classmethod
    def asked_for(cls, options: ScanOptions) -> Self | None:
        """The correction that the options ask for, if they say all that it needs."""
        return None

    @abstractmethod
    def apply(self, block: Block) -> None:
        """Change the block. No result may depend on how the scan was cut into blocks."""

    def reach(self, rows: slice, height: int) -> slice:
        """The rows that it must read to correct these `rows`, in frames of this `height`."""
        return rows

    def fingerprint(self) -> Mapping[str, object]:
        """What a store records of it among its choices. A run can resume only another with the same."""
        return {type(self).__name__: self}

    def of_views(self, views: slice) -> Self:
        """The correction for a scan that has only these views."""
        return self


def widened(rows: slice, margin: int, height: int) -> slice:
    """`rows` with a `margin` to both sides, as far as the frames go."""
    return slice(max(0, rows.start - margin), min(height, rows.stop + margin))
