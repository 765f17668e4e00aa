"""One round of randomize-then-optimize, with a sample in every lane."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.executors import Executor
from dtomo.blocks.random import normal
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control, InnerControl
from dtomo.driver.loop import Course, drive
from dtomo.rules.stopping import Converged
from dtomo.sampling.constrained import NonNegative, poisson_draws
from dtomo.sampling.model import Model, Precision
from dtomo.sampling.options import SampleOptions
from dtomo.sampling.spectral import Spectra, SpectralInverse
from dtomo.solvers.cg import CG
from dtomo.solvers.solver import Solver

TOLERANCES = {"float32": 1e-4, "float64": 1e-6}
OF_THE_PRIOR = 1e-2
MOST_ITERATIONS = 5000


@dataclass
class Drawer:
    """`iterations` and `missed` count the inner solves' steps, and the systems that fell short of the tolerance."""

    model: Model
    options: SampleOptions
    executor: Executor
    control: Control
    background: Any = 0.0
    inner_checkpoints: Any = None  # makes a `Checkpoints` for an inner solve
    iterations: int = 0
    missed: int = 0
    spectra: Spectra | None = field(init=False)

    def __post_init__(self) -> None:
        self.spectra = Spectra.of(self.model)

    @property
    def tolerance(self) -> float:
        return self.options.tolerance or TOLERANCES[self.model.A.dtype.name]

    def _normals(self, key: tuple[int, ...], first: int) -> tuple[Vector, Vector]:
        """Independent, for the data and for the prior."""
        stream = self.options.seed, *key
        return normal(self.model.A.range, (*stream, 0), first), normal(self.model.D.range, (*stream, 1), first)

    def _pull(self, noise: Any, prior: Any, normals: tuple[Vector, Vector]) -> tuple[Vector, Scalar]:
        """A draw from N(0, precision matrix), and the prior's share of it."""
        of_prior = self.model.differences_transposed(normals[1]) * np.sqrt(prior)
        pull = self.model.A.T @ (normals[0] * np.sqrt(noise)) + of_prior
        return pull, of_prior.norm() / pull.norm()

    def _tolerance_for(self, share: Any) -> Any:
        """What the data do not see is drawn by the prior's pull alone, so the residual must be small against that."""
        return self.options.tolerance or np.minimum(self.tolerance, np.maximum(OF_THE_PRIOR * share, self.tolerance**2))

    def gaussian(
        self, near: Vector, noise: Any, prior: Any, key: tuple[int, ...], first: int = 0, amount: Any = 1.0
    ) -> Vector:
        """Samples, or the mode where `amount` is zero.

        The solve is for the step from `near`, so that its tolerance is a share of the posterior's width and not of x.
        """
        model = self.model
        slope = (
            model.A.T @ ((model.b - model.A @ near) * noise)
            - model.differences_transposed(model.differences(near)) * prior
        )
        pull, share = self._pull(noise, prior, self._normals(key, first))
        right = slope + pull * amount
        inverse = SpectralInverse(model, noise, prior, self.spectra) if self.spectra else None
        if inverse and inverse.spectra.is_exact:
            return near + inverse @ right
        right, share = self.executor.evaluate((right, share))
        solver = CG(Precision(model, noise, prior), right, inverse)
        return near + self._solved(solver, None, self._tolerance_for(share.value))

    def nonnegative(
        self, near: Vector, noise: Any, prior: Any, key: tuple[int, ...], first: int = 0, amount: float = 1.0
    ) -> Vector:
        model, normals = self.model, self._normals(key, first)
        is_poisson = self.options.likelihood == "poisson"
        if is_poisson:
            data = normals[0].map(poisson_draws, model.b) if amount else model.b
        else:
            data = model.b + normals[0] * (amount / np.sqrt(noise))
        scale = self._pull(noise, prior, normals)[0].norm()
        target = normals[1] * (amount / np.sqrt(prior))
        solver = NonNegative(model.A, data, model, None if is_poisson else noise, prior, target, self.background, scale)
        return self._solved(self.executor.evaluate(solver), near, self.tolerance)

    def _solved(self, solver: Solver, x0: Vector | None, tolerance: Any) -> Vector:
        course = Course(solver, [Converged(tolerance)], self.options.max_iterations or MOST_ITERATIONS, x0)
        checkpoints: Checkpoints | None = self.inner_checkpoints and self.inner_checkpoints()
        outcome = drive(course, self.executor, checkpoints, InnerControl(self.control))
        self.iterations += max(outcome.stopped_at)
        self.missed += outcome.reasons.count("max_iterations")
        return outcome.x
