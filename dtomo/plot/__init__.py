"""Pictures of arrays, results and stores. Each function returns a Matplotlib figure, which Jupyter shows."""

from dtomo.plot.curves import chains, convergence, filter_factors, ncp, picard, resolution, semi_convergence
from dtomo.plot.images import blocks, histogram, side_by_side, slices, uncertainty
from dtomo.plot.viewing import viewer

__all__ = [
    "blocks",
    "chains",
    "convergence",
    "filter_factors",
    "histogram",
    "ncp",
    "picard",
    "resolution",
    "semi_convergence",
    "side_by_side",
    "slices",
    "uncertainty",
    "viewer",
]
