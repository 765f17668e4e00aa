"""Sampling a linear model under a plan: load the data, and let the sampler run."""

from dataclasses import dataclass

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks import Vector
from dtomo.blocks.workers import Resources
from dtomo.driver.loading import Data, finite, load_data, smallest
from dtomo.driver.setting_up import Execution
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.differences import Gradient
from dtomo.pipeline.planning.plan import Cut, Plan
from dtomo.pipeline.planning.planner import make_plan
from dtomo.sampling.draws import Drawer
from dtomo.sampling.linear import lane_choices, sample_linear
from dtomo.sampling.model import Model
from dtomo.sampling.settings import Settings
from dtomo.solvers.memory import Needs, Vectors
from dtomo.store.records import Summary

GAUSSIAN_VECTORS = Vectors(x=10, b=4)
CONSTRAINED_VECTORS = Vectors(x=16, b=4)


@dataclass(frozen=True)
class SampleInputs:
    """A sampler's checked options, and beside them the one that may be an array."""

    settings: Settings
    background: ArraySource | float = 0.0

    def plan(self, A: Operator, resources: Resources, cut: Cut | None) -> Plan:
        """The plan with as many samples side by side as fit. Only the narrowest choice may stream unasked."""
        streaming = self.settings.options["streaming"]
        slices = 1 if A.domain.lane_axis is None else A.domain.shape[0]
        *wider, narrowest = lane_choices(slices, self.settings) if cut is None else [cut["systems"] or 1]
        for lanes in wider:
            try:
                return make_plan(A.for_systems(lanes), self._needs(lanes), resources, streaming=bool(streaming))
            except DtomoError:
                continue
        return make_plan(A.for_systems(narrowest), self._needs(narrowest), resources, streaming=streaming, cut=cut)

    def _needs(self, lanes: int) -> Needs:
        options = self.settings.options
        vectors = CONSTRAINED_VECTORS if self.settings.is_constrained else GAUSSIAN_VECTORS
        if options["keep_draws"]:
            vectors += Vectors(x=2 * options["samples"] / lanes)  # each by itself, and then joined
        return Needs(alive=vectors, in_a_task=vectors)


def sample_system(
    execution: Execution, source: ArraySource, inputs: SampleInputs, *, reads_noise: bool
) -> tuple[dict[str, Vector], Summary]:
    """The posterior's arrays by their names, not yet evaluated, and the summary."""
    A = execution.A
    settings = inputs.settings
    data = load_data(A, source, execution.evaluate)
    background: Vector | float
    if isinstance(inputs.background, float | int):
        background = inputs.background
    else:
        background = finite("background", Vector.load(A.range, inputs.background), execution.evaluate)
    if settings.is_poisson:
        _require_counts("b", data.b, execution)
        _require_counts("background", background, execution)
    if reads_noise:
        settings = _with_noise_read(settings, data, execution)

    # An inner solve commits nothing, but must cut Dask's history and clear out what has streamed.
    checkpoints = execution.checkpoints
    inner = None
    if checkpoints and (execution.executor.spill or execution.executor.remembers_history):
        inner = checkpoints.for_inner_solve
    model = Model(A, data.b, Gradient.on(A, settings.options["boundary"]))
    return sample_linear(Drawer(model, settings, execution.executor, execution.control, background, inner), checkpoints)


def _require_counts(name: str, values: Vector | float, execution: Execution) -> None:
    if isinstance(values, Vector) and (lowest := smallest(values, execution.evaluate)) < 0:
        raise DtomoError(f"Counts cannot be negative, but the smallest value of {name} is {lowest:g}.")


def _with_noise_read(settings: Settings, data: Data, execution: Execution) -> Settings:
    if settings.options["noise_precision"] is not None or settings.options["hierarchical"]:
        return settings
    norms = data.noise(execution.A, execution.evaluate).norm
    if norms is None or not np.any(norms):
        return settings
    norm = float(np.ravel(norms)[0])  # every lane has the same data
    execution.control.noise_norm = norm
    return Settings(settings.options | {"noise_precision": execution.A.shape[0] / norm**2})
