"""Arrays of numbers that users hand over, checked and made our own."""

from typing import cast

import numpy as np

from dtomo.array_types import ArrayInput, ArraySource
from dtomo.errors import DtomoError

REAL_KINDS = "biuf"  # NumPy's letters for booleans, signed and unsigned integers, and floats


def finite_array(name: str, values: ArrayInput) -> np.ndarray:
    """A read-only float64 copy."""
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise DtomoError(f"{name} must hold numbers: {error}.") from error
    if not np.isfinite(array).all():
        first = int(np.flatnonzero(~np.isfinite(array))[0])
        culprit = f"entry {first}" if array.ndim else "it"
        kind = "NaN" if np.isnan(array.flat[first]) else "infinite"
        raise DtomoError(f"{name} must be finite, but {culprit} is {kind}.")
    array.flags.writeable = False
    return array


def real_array(name: str, values: object) -> ArraySource:
    """A NumPy, Dask or stored array of real numbers. Only a sparse one is copied."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise DtomoError(f"{name} is a masked array. Fill it, and leave rays out with a zero in the option mask.")
    if hasattr(values, "toarray"):  # a sparse vector, as A @ x gives for a sparse x
        values = values.toarray()
    if hasattr(values, "chunks"):  # as arrays of Dask, Zarr and HDF5 have
        array = cast(ArraySource, values)
    else:
        try:
            array = np.asarray(values)
        except ValueError as error:
            raise DtomoError(f"{name} must be an array of real numbers: {error}") from error
    if np.dtype(array.dtype).kind not in REAL_KINDS:
        raise DtomoError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array
