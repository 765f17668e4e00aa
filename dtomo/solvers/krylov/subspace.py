"""The least residual over a kept Krylov basis, perhaps with extra vectors W, perhaps with Tikhonov's penalty.

GMRES and its relatives, LBAS and the hybrids differ only in how the basis starts and grows.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, Vector
from dtomo.operators import Operator
from dtomo.options.solve_options import SolveOptions
from dtomo.rules.enough_steps import EnoughSteps
from dtomo.solvers.krylov.bases import Basis, Remainders, combined
from dtomo.solvers.krylov.processes import Arnoldi, Bidiagonalisation
from dtomo.solvers.krylov.projected import Regulariser, solve_projected
from dtomo.solvers.memory import Needs, Vectors
from dtomo.solvers.method import Method

Process = Arnoldi | Bidiagonalisation


@dataclass(frozen=True)
class State:
    origin: Vector  # x0
    process: Process
    columns: tuple[Scalar, ...]  # of the projected matrix H
    images: Remainders  # of A W and of the first residual, outside the image basis
    extras: Remainders  # of W, outside the search basis
    image_triangle: Scalar
    extra_triangle: Scalar | None
    data_norm: Scalar

    @cached_property
    def solved(self) -> list[Scalar]:
        """Filled by `Subspace`, so that the small problem is solved once for each state."""
        return []


@dataclass(frozen=True)
class Subspace(Method[State]):
    W: Basis = ()
    choose_alpha: Regulariser | None = None
    enough: EnoughSteps | None = None

    max_iterations = 300  # few, since the basis grows
    pace = 2
    growth: ClassVar[Vectors]  # of the basis, at each step

    @abstractmethod
    def begin(self, residual: Vector) -> tuple[Process, Basis]:
        """The process, and A W followed by the residual, cut like its image basis."""

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        vectors = cls.vectors + given
        steps = min(options["max_iterations"] or cls.max_iterations, A.shape[1])
        basis = Vectors(steps * cls.growth.x, steps * cls.growth.b)
        # The task that orthogonalises touches the whole basis, and little else.
        in_a_task = Vectors(max(vectors.x, basis.x), max(vectors.b, basis.b))
        return Needs(vectors + basis, in_a_task)

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        process, targets = self.begin(residual)
        images = Remainders(targets)
        for u in process.image:
            images = images.without(u)
        data_norm = self.b.norm().maximum(residual.norm())
        return self._at(x, process, (), images, Remainders(self.W), data_norm)

    def step(self, s: State, parameter: PerSystem) -> State:
        process, column = s.process.expand(self.A)
        images = s.images.without(process.image[-1])
        extras = s.extras.without(process.search[-1])
        return self._at(s.origin, process, (*s.columns, column), images, extras, s.data_norm)

    def _at(
        self,
        origin: Vector,
        process: Process,
        columns: tuple[Scalar, ...],
        images: Remainders,
        extras: Remainders,
        data_norm: Scalar,
    ) -> State:
        image_triangle = images.triangle()
        extra_triangle = extras.triangle() if self.W else None
        return State(origin, process, columns, images, extras, image_triangle, extra_triangle, data_norm)

    def projected(self, s: State) -> Scalar:
        """Of an evaluated state this is computed in the driver, and so is the choice of α."""
        if not s.solved:
            counts = len(s.columns), len(s.images.inside)
            triangles = s.image_triangle, s.extra_triangle
            rows = *s.columns, *s.images.inside, *s.extras.inside
            rules = self.choose_alpha, self.enough
            s.solved.append(Scalar.of(solve_projected, *rules, self.rounding, counts, *triangles, *rows))
        return s.solved[0]

    def solution(self, s: State) -> Vector:
        return combined(s.origin, self.projected(s)["coefficients"], (*s.process.search, *self.W))

    def grows(self, s: State) -> Scalar | float:
        """Zero once the basis has stopped growing, when no later iterate can differ."""
        if not s.columns:
            return 1.0
        return Scalar.of(np.sign, s.columns[-1][-1])

    def observe(self, s: State) -> dict[str, Scalar]:
        numbers = {"residual_norm": self.projected(s)["residual_norm"], "progress": self.progress(s)}
        if self.choose_alpha:
            numbers["tikhonov"] = self.projected(s)["alpha"]
        if self.enough:
            numbers["has_enough"] = self.projected(s)["has_enough"]
        return numbers
