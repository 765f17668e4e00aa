"""GMRES, RRGMRES, their augmented forms (Baglama and Reichel, 2007), and R³GMRES (Dong, Garde and Hansen, 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape
from dtomo.solvers.bases import Basis, orthonormal_basis
from dtomo.solvers.processes import Arnoldi
from dtomo.solvers.solver import Problem
from dtomo.solvers.square import require_square, times
from dtomo.solvers.subspace import State, Subspace


@dataclass(frozen=True)
class GMRES(Subspace):
    """`restricted` starts the basis from A b. `projects` keeps it clear of A W, which R³GMRES does not."""

    restricted: bool = False
    projects: bool = True

    @classmethod
    def prepare(cls, problem: Problem, name: str = "gmres", augment: Sequence[Vector] = (), **options: Any) -> Self:
        require_square(problem, name, "lbas" if augment else "lsqr")
        return cls(problem.A, problem.b, orthonormal_basis(augment), None, name != "gmres", name != "r3gmres")

    def begin(self, residual: Vector) -> tuple[Arnoldi, Basis]:
        residual, AW = reshape(residual, self.A.domain), tuple(times(self.A, w) for w in self.W)
        avoided = orthonormal_basis(AW) if self.projects else ()
        return Arnoldi.start(self.A, residual, self.restricted, avoided), (*AW, residual)

    def progress(self, s: State) -> Scalar:
        return self.projected(s)["residual_norm"] * self.grows(s) / (4 * s.data_norm)
