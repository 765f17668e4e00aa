"""Names for the arrays, shapes and paths that pass between all layers."""

import os
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

Location = str | os.PathLike[str]  # a path or a URL
ShapeLike = Sequence[int] | np.ndarray
Region = tuple[slice, ...]  # a box in an array, with a slice for each axis
PerSystem = float | np.ndarray  # one number, or one for each right-hand side


@runtime_checkable
class ArraySource(Protocol):
    """An array that is read only where it is indexed: one of NumPy, Zarr or HDF5, or the frames of a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, region: Region, /) -> np.ndarray: ...


ArrayInput = ArrayLike | ArraySource  # whatever a user may give for an array, Dask's included
