"""The least residual over a kept Krylov basis, perhaps with extra vectors W, perhaps with Tikhonov's penalty.

GMRES and its relatives (`gmres.py`) and LBAS and the hybrids (`lbas.py`) differ only in how the basis starts and grows.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.solvers.bases import Basis, Remainders, combined
from dtomo.solvers.projected import Regulariser, solve_projected
from dtomo.solvers.solver import Solver


@dataclass(frozen=True)
class State:
    origin: Vector
    process: Any
    columns: tuple[Scalar, ...]
    images: Remainders  # of A W and of the first residual, outside the image basis
    extras: Remainders  # of W, outside the search basis
    image_triangle: Scalar
    extra_triangle: Scalar | None
    data_norm: Scalar

    @cached_property
    def solved(self) -> dict[str, Scalar]:
        """Filled by `Subspace`, so that the small problem is solved once for each state."""
        return {}


@dataclass(frozen=True)
class Subspace(Solver):
    W: Basis = ()
    choose: Regulariser | None = None

    @abstractmethod
    def begin(self, residual: Vector) -> tuple[Any, Basis]:
        """The process, and A W followed by the residual, cut like its image basis."""

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        process, targets = self.begin(residual)
        images = Remainders(targets)
        for u in process.image:
            images = images.without(u)
        return self._at(x, process, (), images, Remainders(self.W), self.b.norm().maximum(residual.norm()))

    def step(self, s: State, parameter: None) -> State:
        process, column = s.process.expand(self.A)
        images, extras = s.images.without(process.image[-1]), s.extras.without(process.search[-1])
        return self._at(s.origin, process, (*s.columns, column), images, extras, s.data_norm)

    def _at(
        self, x0: Vector, process: Any, columns: Any, images: Remainders, extras: Remainders, norm: Scalar
    ) -> State:
        return State(
            x0, process, columns, images, extras, images.triangle(), extras.triangle() if self.W else None, norm
        )

    def projected(self, s: State) -> Scalar:
        """Of an evaluated state this is computed in the driver, and so is the choice of α."""
        if not s.solved:
            eps, counts = float(np.finfo(self.A.dtype).eps), (len(s.columns), len(s.images.inside))
            factors = s.image_triangle, s.extra_triangle, *s.columns, *s.images.inside, *s.extras.inside
            s.solved["all"] = Scalar.of(solve_projected, self.choose, eps, counts, *factors)
        return s.solved["all"]

    def solution(self, s: State) -> Vector:
        return combined(s.origin, self.projected(s)["coefficients"], (*s.process.search, *self.W))

    def grows(self, s: State) -> Scalar | float:
        """Zero once the basis has stopped growing, when no later iterate can differ."""
        return Scalar.of(np.sign, s.columns[-1][-1]) if s.columns else 1.0

    def observe(self, s: State) -> dict[str, Scalar]:
        numbers = {"residual_norm": self.projected(s)["residual_norm"], "progress": self.progress(s)}
        return numbers | ({"tikhonov": self.projected(s)["alpha"]} if self.choose else {})
