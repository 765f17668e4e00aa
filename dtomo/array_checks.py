"""Arrays of numbers that users hand over, checked and made our own."""

import numpy as np

from dtomo.array_types import ArrayInput
from dtomo.errors import DtomoError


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
