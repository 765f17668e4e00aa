"""Judging an image by views that its solve has not seen. That needs no noise level, and no model of the noise."""

from dataclasses import replace

import numpy as np

from dtomo.blocks import Vector
from dtomo.driver.setting_up import FilteredStart, SolveInputs
from dtomo.estimation.trial import Trial
from dtomo.geometry.coverage import arc
from dtomo.solvers.total_variation.row_filter import rows_a_slice
from dtomo.solvers.tuning import Tuning

ONE_IN = 5  # views is held out
FEWEST_VIEWS = 10  # that can spare some
BLURS = (0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6)  # in pixels
NO_BOUNDS = (-np.inf, None)


def without_arrays(inputs: SolveInputs) -> SolveInputs:
    """The settings that every trial solve shares, whichever rows and views it takes."""
    bounds = inputs.bounds
    if bounds is not None:
        low, high = (bound if isinstance(bound, float) else None for bound in bounds)
        bounds = NO_BOUNDS if low is high is None else (low, high)
    x0 = inputs.x0 if isinstance(inputs.x0, FilteredStart | float) else None
    return SolveInputs(
        options=inputs.options, x0=x0, bounds=bounds, tuning=inputs.tuning, may_start_from_fbp=inputs.may_start_from_fbp
    )


def split(trial: Trial) -> tuple[Trial, Trial]:
    """The trial of the views to solve with, and that of the views to judge by."""
    is_held_out = trial.geometry.view_ranks % ONE_IN == ONE_IN // 2
    return trial.of_views(np.flatnonzero(~is_held_out)), trial.of_views(np.flatnonzero(is_held_out))


class HeldOutViews:
    """Scores an image by how well it predicts views that were held out of its solve.

    By the projection-slice theorem, the ramp turns the misfit of an image's projections into its own error.
    The noise of the held-out views adds the same to every image's score.
    """

    def __init__(self, held_out: Trial, inputs: SolveInputs) -> None:
        tuning = Tuning(object_reach=inputs.tuning.object_reach)
        self.problem, _ = held_out.problem_and_start(replace(inputs, x0=None, tuning=tuning))
        geometry = held_out.geometry
        _, voxel_y, voxel_x = held_out.grid.voxel
        radians_a_view = np.radians(arc(geometry.angles_deg, 180.0).span) / geometry.views
        self.unit = radians_a_view / (
            voxel_y * voxel_x * rows_a_slice(geometry, held_out.grid) * typical_weight(held_out)
        )

    def squared_error(self, x: Vector) -> float:
        """The squared error of `x`, summed over the voxels, and up to a constant."""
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


def better_window(trial: Trial, inputs: SolveInputs) -> str:
    """The window with which FBP predicts held-out views better: the plain ramp, or Hann's."""
    seen, held_out = split(trial)
    scorer = HeldOutViews(held_out, inputs)

    def score(window: str) -> float:
        return scorer.squared_error(seen.fbp(window))

    return min(("ramp", "hann"), key=score)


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


def typical_weight(trial: Trial) -> float:
    """The mean weight of the rays that pass through the object."""
    if trial.weights is None:
        return 1.0
    through = abs(trial.values) * (trial.weights > 0)
    if not through.any():
        return float(trial.weights.max()) or 1.0
    return float(np.average(trial.weights, weights=through))
