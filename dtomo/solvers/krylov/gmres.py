"""GMRES, RRGMRES, their augmented forms (Baglama and Reichel, 2007), and R³GMRES (Dong, Garde and Hansen, 2014).

Each has the least residual over a Krylov subspace of a square A itself, and so needs no Aᵀ.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.solvers.krylov.bases import Basis, orthonormal_basis
from dtomo.solvers.krylov.processes import Arnoldi
from dtomo.solvers.krylov.square import require_square, times
from dtomo.solvers.krylov.subspace import State, Subspace
from dtomo.solvers.memory import Vectors
from dtomo.solvers.method import LinearSystem


@dataclass(frozen=True)
class GMRES(Subspace):
    """The subspace is spanned by b, A b, A² b, …"""

    takes = {"x0", "augment"}
    vectors = Vectors(x=4, b=1)
    growth = Vectors(x=1)
    is_range_restricted: ClassVar[bool] = False
    avoids_AW: ClassVar[bool] = True

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        instead = "lbas" if problem.augment else "lsqr"
        require_square(problem, problem.options["method"], instead)
        return cls(problem.A, problem.b, orthonormal_basis(problem.augment))

    def begin(self, residual: Vector) -> tuple[Arnoldi, Basis]:
        residual = reshape(residual, self.A.domain)
        AW = tuple(times(self.A, w) for w in self.W)
        avoided = orthonormal_basis(AW) if self.avoids_AW else ()
        return Arnoldi.start(self.A, residual, self.is_range_restricted, avoided), (*AW, residual)

    def progress(self, s: State) -> Scalar:
        return self.projected(s)["residual_norm"] * self.grows(s) / (4 * s.data_norm)


class RRGMRES(GMRES):
    """The subspace starts from A b, so that the noise in b is smoothed before it enters x."""

    is_range_restricted = True


class R3GMRES(RRGMRES):
    """The subspace stays that of A, and W is only added to it."""

    avoids_AW = False
