"""The linear model b = A x + noise with the prior exp(−δ ‖D x‖² / 2), and its precision matrix λ AᵀA + δ DᵀD."""

from dataclasses import dataclass
from typing import Any, Self

from dtomo.blocks import Space, Vector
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
        A = self.A.for_systems(count)
        return Model(A, in_every_system(first_system(self.b), A.range), self.D.for_systems(count))

    def differences(self, x: Vector) -> Vector:
        return self.D @ self.A.as_image(x)

    def differences_transposed(self, values: Vector) -> Vector:
        return reshape(self.D.T @ values, self.A.domain)


@dataclass(frozen=True, eq=False, repr=False)
class Precision(Operator):
    """`noise` and `prior` are numbers, or hold one for each system."""

    model: Model
    noise: Any
    prior: Any

    @property
    def domain(self) -> Space:
        return self.model.A.domain

    @property
    def range(self) -> Space:
        return self.domain

    def forward(self, x: Vector) -> Vector:
        A, model = self.model.A, self.model
        return A.T @ ((A @ x) * self.noise) + model.differences_transposed(model.differences(x)) * self.prior

    def back(self, y: Vector) -> Vector:
        return self.forward(y)

    def for_systems(self, systems: int | None, dtype: str | None = None) -> Self:
        return self
