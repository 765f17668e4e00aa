"""What the pictures and cards read of their subjects, whose classes lie in the layers above.

The members are properties, since a frozen dataclass does not match an attribute that could be set.
"""

from collections.abc import Mapping
from typing import Any, Protocol, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from dtomo.array_types import PerSystem


class Sliceable(Protocol):
    """An array of NumPy, Dask, Zarr or HDF5. Each library has types of its own for indices and for slices."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class ResultLike(Protocol):
    """A `dtomo.Result`."""

    @property
    def x(self) -> Sliceable: ...

    @property
    def method(self) -> str: ...

    @property
    def noise_norm(self) -> PerSystem | None: ...

    @property
    def history(self) -> Mapping[str, np.ndarray]: ...


class PosteriorLike(Protocol):
    """A `dtomo.Posterior`."""

    @property
    def mean(self) -> Sliceable: ...

    @property
    def std(self) -> Sliceable: ...

    @property
    def chains(self) -> Mapping[str, np.ndarray]: ...

    @property
    def precision_ratio(self) -> np.ndarray | None: ...

    def interval(self) -> tuple[ArrayLike, ArrayLike]: ...


class OperatorLike(Protocol):
    """A `dtomo.Operator`."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def block_pattern(self) -> np.ndarray: ...


class ResolutionLike(Protocol):
    """What `dtomo.analysis.resolution` returns."""

    @property
    def frequency(self) -> np.ndarray: ...

    @property
    def correlation(self) -> np.ndarray: ...

    @property
    def threshold(self) -> np.ndarray: ...

    @property
    def criterion(self) -> str: ...

    @property
    def resolution(self) -> float: ...

    @property
    def crosses(self) -> bool: ...

    @property
    def unit(self) -> str: ...

    @property
    def message(self) -> str: ...


class SummaryLike(TypedDict, total=False):
    """The keys that a report reads of a run's record."""

    unit: str | None
    history: dict[str, list[float | list[float]]]
    noise_norm: float | list[float] | None
