"""Component averaging: Cimmino's method for a sparse A, with Mᵢ = 1 / Σⱼ sⱼ aᵢⱼ² for sⱼ nonzeros in column j."""

from dtomo.operators import Operator
from dtomo.solvers.gradient.simultaneous import Simultaneous, Weights


class CAV(Simultaneous):
    stops = Simultaneous.stops | {"weighted-discrepancy"}

    @staticmethod
    def weights(A: Operator, rows: int) -> Weights:
        squares = A.reweighted(0).entrywise(2)
        nonzeros = A.column_sums(0)
        return Weights(T=1.0, M=(squares @ nonzeros).reciprocal())
