"""The one definition of a projector's matrix entry, shared by every geometry and both directions."""

import numpy as np

from dtomo.kernels.compiling import inline
from dtomo.kernels.lanes import Lanes, Operand, if_above

# A share this small is rounding noise. Dropping it gives a product and its transpose the same nonzeros.
NEGLIGIBLE = np.float32(1e-6)


@inline
def entry(share: np.float32, length: np.float32, power: int) -> np.float32:
    """(share · length) ** power, where `share` interpolates and `length` is the ray's step. Zero stays zero.

    `power` is 1 for the matrix itself, 2 for the squares of its entries, and 0 for its pattern of nonzeros.
    """
    weight = share * length
    if power == 1:
        raised = weight
    elif power == 2:
        raised = weight * weight
    else:
        raised = np.float32(1)
    return raised if share > NEGLIGIBLE else np.float32(0)


@inline
def entries(shares: Lanes, lengths: Operand, power: int) -> Lanes:
    """`entry`, for lanes."""
    weights = shares * lengths
    if power == 1:
        return if_above(shares, NEGLIGIBLE, weights, 0)
    # Both choices must have one type, so the ones for power 0 are made from lanes too.
    raised = weights * weights if power == 2 else weights * 0 + 1
    return if_above(shares, NEGLIGIBLE, raised, 0)
