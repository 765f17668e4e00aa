"""The two ways to grow a Krylov basis. Both keep A · search = image · H, and give H's newest column."""

from dataclasses import dataclass

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator
from dtomo.solvers.krylov.bases import Basis, orthonormalised
from dtomo.solvers.krylov.square import times


@dataclass(frozen=True)
class Bidiagonalisation:
    """Golub and Kahan's process, for K(AᵀA, Aᵀr).

    With `keep` the bases stay, and are reorthogonalised. Without it each holds only its newest vector.
    """

    search: Basis
    image: Basis
    alpha: Scalar | None = None  # the length of the newest search vector, before it was made a unit one
    keep: bool = True

    @classmethod
    def start(cls, residual: Vector, keep: bool = True) -> "Bidiagonalisation":
        u, _ = orthonormalised(residual, ())
        return cls(search=(), image=(u,), alpha=None, keep=keep)

    def next_search(self, A: Operator) -> "Bidiagonalisation":
        search, column = self._extended(self.search, A.T @ self.image[-1])
        return Bidiagonalisation(search, self.image, alpha=column[-1], keep=self.keep)

    def next_image(self, A: Operator) -> tuple["Bidiagonalisation", Scalar]:
        image, column = self._extended(self.image, A @ self.search[-1])
        return Bidiagonalisation(self.search, image, self.alpha, self.keep), column

    def expand(self, A: Operator) -> tuple["Bidiagonalisation", Scalar]:
        return self.next_search(A).next_image(A)

    def _extended(self, basis: Basis, w: Vector) -> tuple[Basis, Scalar]:
        if self.keep:
            q, column = orthonormalised(w, basis, passes=2)
            return (*basis, q), column
        q, column = orthonormalised(w, basis, passes=1)
        return (q,), column


@dataclass(frozen=True)
class Arnoldi:
    """Arnoldi's process, for K(PA, Pv), where P projects off the first `skipped` vectors of `image`."""

    image: Basis
    skipped: int

    @classmethod
    def start(cls, A: Operator, residual: Vector, restricted: bool, avoided: Basis = ()) -> "Arnoldi":
        """A restricted process starts from A r, so that the noise in r is smoothed before it enters x."""
        v, _ = orthonormalised(residual, avoided)
        if restricted:
            v, _ = orthonormalised(times(A, v), avoided)
        return cls(image=(*avoided, v), skipped=len(avoided))

    @property
    def search(self) -> Basis:
        """The vectors that A has been applied to."""
        return self.image[self.skipped : -1]

    def expand(self, A: Operator) -> tuple["Arnoldi", Scalar]:
        v, column = orthonormalised(times(A, self.image[-1]), self.image)
        return Arnoldi((*self.image, v), self.skipped), column


def hypot(a: Scalar, b: Scalar) -> Scalar:
    return Scalar.of(np.hypot, a, b)
