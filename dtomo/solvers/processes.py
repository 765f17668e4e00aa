"""The two ways to grow a Krylov basis. Both keep A · search = image · H, and give H's newest column."""

from dataclasses import dataclass

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator
from dtomo.solvers.bases import Basis, orthonormalised
from dtomo.solvers.square import times


@dataclass(frozen=True)
class Bidiagonalisation:
    """Golub and Kahan's process, for K(AᵀA, Aᵀr). With `keep` the bases stay, and are reorthogonalised."""

    search: Basis
    image: Basis
    alpha: Scalar | None = None
    keep: bool = True

    @classmethod
    def start(cls, residual: Vector, keep: bool = True) -> "Bidiagonalisation":
        return cls((), (orthonormalised(residual, ())[0],), None, keep)

    def next_search(self, A: Operator) -> "Bidiagonalisation":
        v, column = orthonormalised(A.T @ self.image[-1], self.search, 1 + self.keep)
        return Bidiagonalisation((*self.search, v) if self.keep else (v,), self.image, column[-1], self.keep)

    def next_image(self, A: Operator) -> tuple["Bidiagonalisation", Scalar]:
        u, column = orthonormalised(A @ self.search[-1], self.image, 1 + self.keep)
        return Bidiagonalisation(self.search, (*self.image, u) if self.keep else (u,), self.alpha, self.keep), column

    def expand(self, A: Operator) -> tuple["Bidiagonalisation", Scalar]:
        return self.next_search(A).next_image(A)


@dataclass(frozen=True)
class Arnoldi:
    """Arnoldi's process, for K(PA, Pv), where P projects off the first `skipped` vectors of `image`."""

    image: Basis
    skipped: int

    @classmethod
    def start(cls, A: Operator, residual: Vector, restricted: bool, avoided: Basis = ()) -> "Arnoldi":
        """A restricted process starts from A r, so that the noise in r is smoothed before it enters x."""
        v = orthonormalised(residual, avoided)[0]
        return cls((*avoided, orthonormalised(times(A, v), avoided)[0] if restricted else v), len(avoided))

    @property
    def search(self) -> Basis:
        return self.image[self.skipped : -1]

    def expand(self, A: Operator) -> tuple["Arnoldi", Scalar]:
        v, column = orthonormalised(times(A, self.image[-1]), self.image)
        return Arnoldi((*self.image, v), self.skipped), column


def hypot(a: Scalar, b: Scalar) -> Scalar:
    return Scalar.of(np.hypot, a, b)
