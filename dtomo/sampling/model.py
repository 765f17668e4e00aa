"""The linear model b = A x + noise with the prior exp(−δ ‖D x‖² / 2), and its precision matrix λ AᵀA + δ DᵀD."""

from dataclasses import dataclass
from typing import Self

from dtomo.array_types import PerSystem
from dtomo.blocks import Space, StackedSpace, Vector
from dtomo.blocks.regions import reshape
from dtomo.operators import Operator
from dtomo.operators.differences import Gradient
from dtomo.sampling.moments import first_system, in_every_system


@dataclass(frozen=True)
class Model:
    A: Operator
    b: Vector
    D: Gradient

    def for_systems(self, count: int) -> "Model":
        """The same model `count` times over, so that as many samples can be drawn side by side."""
        A = self.A.for_systems(count)
        b = in_every_system(first_system(self.b), A.range)
        return Model(A, b, self.D.for_systems(count))

    def differences(self, x: Vector) -> Vector[StackedSpace]:
        """D x, for an x of A's domain."""
        return self.D @ self.A.as_image(x)

    def differences_transposed(self, values: Vector[StackedSpace]) -> Vector:
        """Dᵀ values, in A's domain."""
        return reshape(self.D.T @ values, self.A.domain)


@dataclass(frozen=True, eq=False, repr=False)
class Precision(Operator):
    """λ AᵀA + δ DᵀD."""

    model: Model
    noise: PerSystem  # λ
    prior: PerSystem  # δ

    @property
    def domain(self) -> Space:
        return self.model.A.domain

    @property
    def range(self) -> Space:
        return self.domain

    def forward(self, x: Vector) -> Vector:
        model = self.model
        of_data = model.A.T @ ((model.A @ x) * self.noise)
        of_prior = model.differences_transposed(model.differences(x)) * self.prior
        return of_data + of_prior

    def back(self, y: Vector) -> Vector:
        return self.forward(y)  # it is symmetric

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return self
