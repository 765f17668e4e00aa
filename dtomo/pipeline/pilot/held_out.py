"""Judging an image by views that its solve has not seen. That needs no noise level, and no model of the noise."""

from dataclasses import replace

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.geometry.coverage import arc
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.linear_system import FilteredStart, SolveInputs, field_of_view, problem_of, start_of
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.solvers.method import Problem
from dtomo.solvers.row_filter import rows_a_slice

ONE_IN = 5  # views is held out
FEWEST_VIEWS = 10  # that can spare some
NO_BOUNDS = (-np.inf, None)


def without_arrays(inputs: SolveInputs) -> SolveInputs:
    """What holds for any part of a scan."""
    bounds = inputs.bounds
    if bounds is not None:
        low, high = (bound if isinstance(bound, float) else None for bound in bounds)
        bounds = NO_BOUNDS if low is high is None else (low, high)
    x0 = inputs.x0 if isinstance(inputs.x0, FilteredStart | float) else None
    return SolveInputs(options=inputs.options, x0=x0, bounds=bounds, tuning=inputs.tuning)


def inputs_for(excerpt: Excerpt, inputs: SolveInputs) -> SolveInputs:
    """`inputs` are without arrays."""
    x0 = inputs.x0
    if isinstance(x0, FilteredStart):
        x0 = replace(x0, field=field_of_view(excerpt.projector(), inputs.tuning))
    weights = () if excerpt.weights is None else (excerpt.weights,)
    return replace(inputs, x0=x0, weights=weights)


def execution_for(excerpt: Excerpt) -> Execution:
    """In the task that calls it."""
    executor = Immediate()
    return Execution(excerpt.projector(), executor, executor.evaluate, None, Control())


def problem_and_start(excerpt: Excerpt, inputs: SolveInputs) -> tuple[Problem, Vector | None]:
    execution = execution_for(excerpt)
    own = inputs_for(excerpt, inputs)
    start = start_of(execution, excerpt.sinogram, own.x0)
    return problem_of(execution, excerpt.sinogram, own), execution.evaluate(start)


def split(excerpt: Excerpt) -> tuple[Excerpt, Excerpt]:
    """The views to solve with, and those to judge by."""
    is_held_out = excerpt.geometry.view_ranks % ONE_IN == ONE_IN // 2
    return excerpt.of_views(np.flatnonzero(~is_held_out)), excerpt.of_views(np.flatnonzero(is_held_out))


class Judge:
    """By the projection-slice theorem, the ramp turns the misfit of an image's projections into its own error.

    The noise of the held-out views adds the same to every image's score.
    """

    def __init__(self, held_out: Excerpt, inputs: SolveInputs) -> None:
        self.problem, _ = problem_and_start(held_out, replace(inputs, x0=None))
        geometry = held_out.geometry
        _, voxel_y, voxel_x = held_out.grid.voxel
        radians_a_view = np.radians(arc(geometry.angles_deg, 180.0).span) / geometry.views
        self.unit = radians_a_view / (
            voxel_y * voxel_x * rows_a_slice(geometry, held_out.grid) * typical_weight(held_out)
        )

    def squared_error(self, x: Vector) -> float:
        """Summed over the voxels, and up to a constant."""
        residual = self.problem.b - self.problem.A @ x
        return self.unit * float(self.problem.evaluate(residual.reduce(_ramp_energy)).value)


def _ramp_energy(block: np.ndarray) -> float:
    """∫ |ω| |R(ω)|² dω, summed over the views and rows of a block."""
    from scipy import fft

    length = fft.next_fast_len(2 * block.shape[1], real=True)
    ramp = fft.rfftfreq(length)
    energy = 0.0
    for view in block:
        power = (abs(fft.rfft(view, length, axis=0)) ** 2).sum(axis=1, dtype=np.float64)
        energy += 2 * (ramp * power).sum() / length  # the negative frequencies hold as much again
    return energy


def typical_weight(excerpt: Excerpt) -> float:
    """Of the rays that pass through the object."""
    if excerpt.weights is None:
        return 1.0
    through = abs(excerpt.sinogram) * (excerpt.weights > 0)
    if not through.any():
        return float(excerpt.weights.max()) or 1.0
    return float(np.average(excerpt.weights, weights=through))
