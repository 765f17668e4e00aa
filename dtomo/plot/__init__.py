"""Pictures of plain arrays and of results. Each function returns a Matplotlib figure, which Jupyter shows."""

from dtomo.plot.curves import chains, convergence, filter_factors, ncp, picard, semi_convergence
from dtomo.plot.images import blocks, slices, uncertainty
from dtomo.plot.viewing import viewer

__all__ = [
    "blocks",
    "chains",
    "convergence",
    "filter_factors",
    "ncp",
    "picard",
    "semi_convergence",
    "slices",
    "uncertainty",
    "viewer",
]
