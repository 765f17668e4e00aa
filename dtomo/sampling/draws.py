"""One round of randomize-then-optimize, with a sample in every lane."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Scalar, StackedSpace, Vector
from dtomo.blocks.executors import Executor
from dtomo.blocks.random import normal
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control, InnerControl
from dtomo.driver.loop import drive
from dtomo.driver.scheme import Scheme
from dtomo.rules.stopping import Converged
from dtomo.sampling.constrained import NonNegative, poisson_draws
from dtomo.sampling.model import Model, Precision
from dtomo.sampling.settings import Settings
from dtomo.sampling.spectral import Spectra, SpectralInverse
from dtomo.solvers.krylov.cg import CG
from dtomo.solvers.solver import Solver

TOLERANCES = {"float32": 1e-4, "float64": 1e-6}
OF_THE_PRIOR = 1e-2
MOST_ITERATIONS = 5000
ESTIMATE, MODE, SAMPLE, PRECISION = range(4)  # the first number of each random stream's key

Key = tuple[int, ...]


class Normals(NamedTuple):
    """Independent standard normal values, which perturb the problem."""

    data: Vector
    prior: Vector[StackedSpace]


@dataclass
class Drawer:
    """`iterations` and `missed` count the inner solves' steps, and the systems that fell short of the tolerance.

    In its methods `noise` and `prior` are the precisions λ and δ. `key` names the random stream, and `first` is the
    number of the first lane's sample in it. `amount` scales the perturbation, so that zero gives the mode.
    """

    model: Model
    settings: Settings
    executor: Executor
    control: Control
    background: Vector | float = 0.0
    inner_checkpoints: Callable[[], Checkpoints] | None = None  # makes those of an inner solve
    iterations: int = 0
    missed: int = 0
    spectra: Spectra | None = field(init=False)

    def __post_init__(self) -> None:
        self.spectra = Spectra.of(self.model)

    @property
    def tolerance(self) -> float:
        return self.settings.options["tolerance"] or TOLERANCES[self.model.A.dtype.name]

    def samples(self, near: Vector, noise: PerSystem, prior: PerSystem, key: Key, first: int = 0) -> Vector:
        if self.settings.is_constrained:
            return self.nonnegative(near, noise, prior, key, first)
        return self.gaussian(near, noise, prior, key, first)

    def gaussian(
        self, near: Vector, noise: PerSystem, prior: PerSystem, key: Key, first: int = 0, amount: PerSystem = 1.0
    ) -> Vector:
        """The solve is for the step from `near`, so its tolerance is a share of the posterior's width and not of x."""
        model = self.model
        towards_the_data = model.A.T @ ((model.b - model.A @ near) * noise)
        slope = towards_the_data - model.differences_transposed(model.differences(near)) * prior
        perturbation, share = self._perturbation(noise, prior, self._normals(key, first))
        right = slope + perturbation * amount
        inverse = None
        if self.spectra:
            inverse = SpectralInverse(model, noise, prior, self.spectra)
            if self.spectra.is_exact:
                return near + inverse @ right
        right, share = self.executor.evaluate((right, share))
        solver = CG(Precision(model, noise, prior), right, inverse)
        return near + self._solved(solver, None, self._tolerance_for(share.value))

    def nonnegative(
        self, near: Vector, noise: PerSystem, prior: PerSystem, key: Key, first: int = 0, amount: float = 1.0
    ) -> Vector:
        model = self.model
        normals = self._normals(key, first)
        if not self.settings.is_poisson:
            data = model.b + normals.data * (amount / np.sqrt(noise))
        elif amount:
            data = normals.data.map(poisson_draws, model.b)
        else:
            data = model.b
        perturbation, _ = self._perturbation(noise, prior, normals)
        target = normals.prior * (amount / np.sqrt(prior))
        gaussian_noise = None if self.settings.is_poisson else noise
        solver = NonNegative(model.A, data, model, gaussian_noise, prior, target, self.background, perturbation.norm())
        return self._solved(self.executor.evaluate(solver), near, self.tolerance)

    def _normals(self, key: Key, first: int) -> Normals:
        stream = self.settings.options["seed"], *key
        return Normals(
            data=normal(self.model.A.range, (*stream, 0), first),
            prior=normal(self.model.D.range, (*stream, 1), first),
        )

    def _perturbation(self, noise: PerSystem, prior: PerSystem, normals: Normals) -> tuple[Vector, Scalar]:
        """A draw from N(0, precision matrix), and the prior's share of it."""
        of_prior = self.model.differences_transposed(normals.prior) * np.sqrt(prior)
        perturbation = self.model.A.T @ (normals.data * np.sqrt(noise)) + of_prior
        return perturbation, of_prior.norm() / perturbation.norm()

    def _tolerance_for(self, share: PerSystem) -> PerSystem:
        """Where the data see nothing the prior's perturbation acts alone, so the residual must be small against it."""
        if self.settings.options["tolerance"]:
            return self.tolerance
        return np.minimum(self.tolerance, np.maximum(OF_THE_PRIOR * share, self.tolerance**2))

    def _solved(self, solver: Solver[Any], x0: Vector | None, tolerance: PerSystem) -> Vector:
        max_iterations = self.settings.options["max_iterations"] or MOST_ITERATIONS
        scheme = Scheme(solver, [Converged(tolerance)], max_iterations, x0)
        checkpoints = self.inner_checkpoints() if self.inner_checkpoints else None
        outcome = drive(scheme, self.executor, checkpoints, InnerControl(self.control.check))
        self.iterations += max(outcome.stopped_at)
        self.missed += outcome.reasons.count("max_iterations")
        return outcome.x
