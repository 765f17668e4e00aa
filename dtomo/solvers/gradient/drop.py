"""Diagonally relaxed orthogonal projections: Tⱼ = 1 / sⱼ for sⱼ nonzeros in column j, and Mᵢ = 1 / ‖aᵢ‖²."""

from dtomo.operators import Operator
from dtomo.solvers.gradient.simultaneous import Simultaneous, Weights


class DROP(Simultaneous):
    @staticmethod
    def weights(A: Operator, rows: int) -> Weights:
        nonzeros = A.column_sums(0)
        squared_norms = A.reweighted(0).row_sums(2)
        return Weights(T=nonzeros.reciprocal(), M=squared_norms.reciprocal())
