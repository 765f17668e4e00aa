"""Cimmino's method: the mean of the projections onto all m rows' hyperplanes, with Mᵢ = 1 / (m ‖aᵢ‖²)."""

from dtomo.operators import Operator
from dtomo.solvers.gradient.simultaneous import Simultaneous, Weights


class Cimmino(Simultaneous):
    stops = Simultaneous.stops | {"weighted-discrepancy"}

    @staticmethod
    def weights(A: Operator, rows: int) -> Weights:
        squared_norms = A.reweighted(0).row_sums(2)
        return Weights(T=1.0, M=squared_norms.reciprocal() * (1 / rows))
