"""Block-Kaczmarz, or OS-SART: SIRT's step on one subset of the views after another, each with its own weights."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dtomo.blocks import Vector
from dtomo.operators import Operator
from dtomo.solvers import weights
from dtomo.solvers.solver import Problem
from dtomo.solvers.sweeping import Sweeping, subset_count

GOLDEN_SECTION = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class BlockKaczmarz(Sweeping):
    blocks: list[tuple[Operator, Vector, Any, Any]]

    @classmethod
    def prepare(cls, problem: Problem, subsets: int | None = None, **options: Any) -> Self:
        count, blocks = subset_count(problem.A, subsets), []
        for index in far_apart(count):
            A, restrict = problem.A.subset(index, count)
            blocks.append((A, restrict(problem.b), *weights.sirt(A)))
        return cls(problem.A, problem.b, problem.bounds, blocks)

    def sweep(self, x: Vector, relaxation: float, passes: int) -> Vector:
        for A, b, T, M in self.blocks:
            x = (x + (A.T @ ((b - A @ x) * (M * relaxation))) * T).clip(self.bounds)
        return x


def far_apart(count: int) -> list[int]:
    """0 … count − 1 in an order in which each lies far from the few before it."""
    return np.argsort(np.argsort(np.arange(count) * GOLDEN_SECTION % 1)).tolist()
