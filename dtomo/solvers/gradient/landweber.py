"""Landweber's method: plain gradient descent on ‖A x − b‖², with T = M = I."""

from dtomo.operators import Operator
from dtomo.solvers.gradient.simultaneous import Simultaneous, Weights


class Landweber(Simultaneous):
    stops = Simultaneous.stops | {"weighted-discrepancy"}

    @staticmethod
    def weights(A: Operator, rows: int) -> Weights:
        return Weights(T=1.0, M=1.0)
