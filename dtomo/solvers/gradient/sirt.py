"""SIRT, also called SART: Tⱼ = 1 / Σᵢ |aᵢⱼ| and Mᵢ = 1 / Σⱼ |aᵢⱼ|.

Each ray's misfit is spread evenly along its length, and each voxel takes the mean of what its rays ask for.
"""

from dtomo.operators import Operator
from dtomo.rules import Schedule
from dtomo.rules.relaxation import Fixed
from dtomo.solvers.gradient.simultaneous import Simultaneous, Weights
from dtomo.solvers.method import LinearSystem


class SIRT(Simultaneous):
    takes = Simultaneous.takes | {"approximation"}
    known_radius = 1.0

    @staticmethod
    def weights(A: Operator, rows: int) -> Weights:
        column_sums = A.reweighted(2).column_sums()
        row_sums = A.reweighted(0).row_sums()
        return Weights(T=column_sums.reciprocal(), M=row_sums.reciprocal())

    def schedule(self, problem: LinearSystem) -> Schedule:
        if problem.options["approximation"] and problem.options["relaxation"] == "auto":
            return Fixed(1.0)  # the early forms have no relaxation
        return super().schedule(problem)
