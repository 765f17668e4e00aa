"""The one definition of a projector's matrix entry, shared by every geometry and both directions."""

from typing import Any

import numpy as np

from dtomo.kernels.compiling import inline
from dtomo.kernels.lanes import if_above

# A share this small is rounding noise. Dropping it gives a product and its transpose the same nonzeros.
NEGLIGIBLE = np.float32(1e-6)


@inline
def entry(share: Any, length: Any, power: int) -> Any:
    """(share · length) ** power, where `share` interpolates and `length` is the ray's step. Zero stays zero."""
    weight = share * length
    raised = weight if power == 1 else (weight * weight if power == 2 else np.float32(1))
    return raised if share > NEGLIGIBLE else np.float32(0)


@inline
def entries(shares: Any, lengths: Any, power: int) -> Any:
    """`entry`, for lanes."""
    weights = shares * lengths
    if power == 1:
        return if_above(shares, NEGLIGIBLE, weights, 0)
    return if_above(shares, NEGLIGIBLE, weights * weights if power == 2 else weights * 0 + 1, 0)
