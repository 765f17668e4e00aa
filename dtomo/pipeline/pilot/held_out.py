"""Judging an image by views that its solve has not seen. That needs no noise level, and no model of the noise."""

from dataclasses import replace

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.geometry.coverage import arc
from dtomo.operators.filtering import filtered_backprojection
from dtomo.pipeline.execution import Execution
from dtomo.pipeline.linear_system import FilteredStart, SolveInputs, problem_of, start_of, with_tuning
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.solvers.method import Problem
from dtomo.solvers.total_variation.row_filter import rows_a_slice
from dtomo.solvers.tuning import Tuning

ONE_IN = 5  # views is held out
FEWEST_VIEWS = 10  # that can spare some
BLURS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6)  # in pixels
NO_BOUNDS = (-np.inf, None)


def without_arrays(inputs: SolveInputs) -> SolveInputs:
    """What holds for any part of a scan."""
    bounds = inputs.bounds
    if bounds is not None:
        low, high = (bound if isinstance(bound, float) else None for bound in bounds)
        bounds = NO_BOUNDS if low is high is None else (low, high)
    x0 = inputs.x0 if isinstance(inputs.x0, FilteredStart | float) else None
    return SolveInputs(
        options=inputs.options, x0=x0, bounds=bounds, tuning=inputs.tuning, may_start_from_fbp=inputs.may_start_from_fbp
    )


def inputs_for(excerpt: Excerpt, inputs: SolveInputs) -> SolveInputs:
    """`inputs` are without arrays."""
    weights = () if excerpt.weights is None else (excerpt.weights,)
    return with_tuning(replace(inputs, weights=weights), inputs.tuning, excerpt.projector())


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
        tuning = Tuning(object_reach=inputs.tuning.object_reach)
        self.problem, _ = problem_and_start(held_out, replace(inputs, x0=None, tuning=tuning))
        geometry = held_out.geometry
        _, voxel_y, voxel_x = held_out.grid.voxel
        radians_a_view = np.radians(arc(geometry.angles_deg, 180.0).span) / geometry.views
        self.unit = radians_a_view / (
            voxel_y * voxel_x * rows_a_slice(geometry, held_out.grid) * typical_weight(held_out)
        )

    def squared_error(self, x: Vector) -> float:
        """Summed over the voxels, and up to a constant."""
        return self._score(self.problem.A @ x)

    def best_blur(self, x: Vector) -> float:
        """The Gaussian within each slice that improves `x` most."""
        shadow = self.problem.evaluate(self.problem.A @ x)  # which a blur of the image blurs alike
        blur, least = 0.0, self._score(shadow)
        for wider in BLURS:
            score = self._score(shadow.map(_blurred, wider))
            if score > least:
                break
            blur, least = wider, score
        return blur

    def _score(self, shadow: Vector) -> float:
        residual = self.problem.b - shadow
        return self.unit * float(self.problem.evaluate(residual.reduce(_ramp_energy)).value)


def better_window(excerpt: Excerpt, inputs: SolveInputs) -> str:
    """For FBP: the plain ramp, or Hann's."""
    seen, held_out = split(excerpt)
    judge = Judge(held_out, inputs)

    def score(window: str) -> float:
        return judge.squared_error(fbp_of(seen, window))

    return min(("ramp", "hann"), key=score)


def fbp_of(excerpt: Excerpt, window: str = "ramp") -> Vector:
    A = excerpt.projector()
    return Immediate().evaluate(filtered_backprojection(A, Vector.load(A.range, excerpt.sinogram), window))


def _blurred(block: np.ndarray, blur: float) -> np.ndarray:
    from scipy import ndimage

    return ndimage.gaussian_filter1d(block, blur, axis=1, mode="nearest")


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
