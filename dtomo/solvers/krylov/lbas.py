"""LBAS (Hansen and Abe): the least residual over W + K(AᵀA, Aᵀb), for extra vectors W that suit the solution."""

from dataclasses import dataclass
from typing import Self

from dtomo.blocks import Scalar, Vector
from dtomo.solvers.krylov.bases import Basis, orthonormal_basis
from dtomo.solvers.krylov.processes import Bidiagonalisation
from dtomo.solvers.krylov.subspace import State, Subspace
from dtomo.solvers.memory import Vectors
from dtomo.solvers.method import LinearSystem


@dataclass(frozen=True)
class LBAS(Subspace):
    takes = {"x0", "augment", "weights", "mask"}
    vectors = Vectors(x=3, b=4)
    growth = Vectors(x=1, b=1)

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        return cls(problem.A, problem.b, orthonormal_basis(problem.augment))

    def begin(self, residual: Vector) -> tuple[Bidiagonalisation, Basis]:
        process = Bidiagonalisation.start(residual)
        AW = [self.A @ w for w in self.W]
        return process, (*AW, residual)

    def progress(self, s: State) -> Scalar:
        """The gradient is ‖A‖ times the residual's share in the newest image vector, or less."""
        return self.projected(s)["last_residual"] * self.grows(s) / (4 * s.data_norm)
