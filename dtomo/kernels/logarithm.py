"""The logarithm, which every pixel of a scan goes through. NumPy's takes several times as long without AVX-512."""

import numpy as np

from dtomo.kernels.compiling import kernel

FRACTION_BITS = 23
ROOT_OF_A_HALF = np.float32(np.sqrt(0.5)).view(np.int32)  # as bits
LOG_OF_TWO = np.float32(np.log(2))
SERIES = tuple(np.float32(2 / power) for power in (9, 7, 5, 3, 1))
SMALLEST = np.finfo(np.float32).tiny
LARGEST = np.finfo(np.float32).max
NOT_A_NUMBER = np.float32(np.nan)


def minus_log(values: np.ndarray) -> np.ndarray:
    """−ln of float32 `values`, in place if they are contiguous. It is good to a few parts in 10⁷, or else NaN."""
    values = np.ascontiguousarray(values, np.float32)
    _minus_log(values.reshape(-1))
    return values


@kernel
def _minus_log(values: np.ndarray) -> None:
    """A value is m · 2ᵉ with m between √½ and √2, and ln m = 2 (s + s³/3 + s⁵/5 + …) for s = (m − 1) / (m + 1)."""
    one = np.float32(1)
    for at in range(len(values)):
        value = values[at]
        bits = np.float32(max(value, SMALLEST)).view(np.int32)
        exponent = np.int32(np.int32(bits - ROOT_OF_A_HALF) >> FRACTION_BITS)
        m = np.int32(bits - (exponent << FRACTION_BITS)).view(np.float32)
        s = (m - one) / (m + one)
        square = s * s
        series = (((SERIES[0] * square + SERIES[1]) * square + SERIES[2]) * square + SERIES[3]) * square + SERIES[4]
        logarithm = np.float32(exponent) * LOG_OF_TWO + s * series
        values[at] = -logarithm if (value > 0) & (value <= LARGEST) else NOT_A_NUMBER
