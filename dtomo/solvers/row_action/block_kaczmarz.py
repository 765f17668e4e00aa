"""Block-Kaczmarz, or OS-SART: SIRT's step on one subset of the views after another, each with its own weights."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.operators import Operator
from dtomo.options.solve_options import SolveOptions
from dtomo.solvers.gradient.sirt import SIRT
from dtomo.solvers.gradient.spectral_radius import Diagonal
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.method import LinearSystem
from dtomo.solvers.row_action.sweeping import Sweeping, subset_count

GOLDEN_SECTION = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Subset:
    A: Operator
    b: Vector
    T: Diagonal
    M: Diagonal


@dataclass(frozen=True)
class BlockKaczmarz(Sweeping):
    subsets: list[Subset]

    takes = Sweeping.takes | {"subsets", "weights", "mask"}
    vectors = Vectors(x=2, b=4)

    @classmethod
    def why_it_needs_rows(cls, options: SolveOptions) -> str:
        return "it takes a few views at a time"

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        needs = super().needs(A, options, given)
        every_T = Vectors(x=subset_count(A, options["subsets"]) * A.thin_share)
        return replace(needs, alive=needs.alive + every_T)

    @classmethod
    def slab_mode(cls, A: Operator, options: SolveOptions) -> SlabMode | None:
        return SlabMode("stationary")

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Self:
        count = subset_count(problem.A, problem.options["subsets"])
        subsets = []
        for index in far_apart(count):
            A, restrict = problem.A.subset(index, count)
            T, M = SIRT.weights(A, A.shape[0])
            subsets.append(Subset(A, restrict(problem.b), T, M))
        return cls(problem.A, problem.b, problem.bounds, subsets)

    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        for subset in self.subsets:
            residual = subset.b - subset.A @ x
            gradient = subset.A.T @ (residual * (subset.M * relaxation))
            x = (x + gradient * subset.T).clip(self.bounds)
        return x


def far_apart(count: int) -> list[int]:
    """0 … count − 1 in an order in which each lies far from the few before it."""
    on_a_circle = np.arange(count) * GOLDEN_SECTION % 1
    return np.argsort(np.argsort(on_a_circle)).tolist()
