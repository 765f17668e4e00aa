"""LBAS (Hansen and Abe): the least residual over W + K(AᵀA, Aᵀb). With a rule for α it is the hybrid method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from dtomo.blocks import Scalar, Vector
from dtomo.solvers.bases import Basis, orthonormal_basis
from dtomo.solvers.processes import Bidiagonalisation
from dtomo.solvers.projected import Regulariser
from dtomo.solvers.solver import Problem
from dtomo.solvers.subspace import State, Subspace


@dataclass(frozen=True)
class LBAS(Subspace):
    @classmethod
    def prepare(
        cls, problem: Problem, augment: Sequence[Vector] = (), choose: Regulariser | None = None, **options: Any
    ) -> Self:
        return cls(problem.A, problem.b, orthonormal_basis(augment), choose)

    def begin(self, residual: Vector) -> tuple[Bidiagonalisation, Basis]:
        return Bidiagonalisation.start(residual), (*(self.A @ w for w in self.W), residual)

    def progress(self, s: State) -> Scalar:
        """The gradient is ‖A‖ times the residual's share in the newest image vector, or less."""
        return self.projected(s)["last_residual"] * self.grows(s) / (4 * s.data_norm)
