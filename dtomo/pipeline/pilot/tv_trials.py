"""Total variation on an excerpt at any strength, by either of its two solvers for scans."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from dtomo.blocks import Vector
from dtomo.geometry.coverage import has_a_wedge, share_of_enough_views
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.pilot import measures
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.pipeline.pilot.held_out import fbp_of, problem_and_start, typical_weight
from dtomo.solvers.total_variation.primal_dual import MINIMISER_IS_REACHED, FilteredPrimalDual, State
from dtomo.solvers.total_variation.rounds import Rounds
from dtomo.solvers.total_variation.row_filter import RowFilter
from dtomo.solvers.total_variation.tv import NOT_NEGATIVE

Trial = TypeVar("Trial")

LEAST_NOISE = 1e-3  # of the data, which exact data are taken to have
FEW_VIEWS = 0.4  # of those that leave no gaps

# The primal-dual method's step length τ, as a multiple of 1 / ‖one view‖².
STEP_WITH_ENOUGH_VIEWS = 0.8  # fewer leave more to the penalty, which longer steps let it do sooner
LONGEST_STEP = 3.0
MOST_SMOOTHING_A_STEP = 0.2  # τ times the strength, against the object's value: more outruns the denoiser

# How many steps it takes.
PICTURE_IS_STILL = 1e-3  # as its `progress`
STEPS_FROM_A_NEIGHBOUR = 4  # from the image of a neighbouring strength
FEWEST_STEPS = 8
MOST_STEPS_WITH_ENOUGH_VIEWS = 20
MOST_STEPS_WITH_FEW_VIEWS = 40
MOST_STEPS_WITH_A_WEDGE = 100
MOST_STEPS_TO_THE_MINIMISER = 400  # unless max_iterations allows more


class Trials(ABC, Generic[Trial]):
    def __init__(self, excerpt: Excerpt, inputs: SolveInputs) -> None:
        self.excerpt = excerpt
        self.problem, self.x0 = problem_and_start(excerpt, inputs)
        self.bounds = self.problem.bounds or NOT_NEGATIVE

    @abstractmethod
    def solved(self, strength: float, near: Trial | None) -> Trial:
        """`near` is a trial at a neighbouring strength, from which this one may go on."""

    @abstractmethod
    def x(self, trial: Trial) -> Vector: ...

    @cached_property
    def fbp(self) -> Vector:
        return fbp_of(self.excerpt)

    @cached_property
    def grain(self) -> measures.Grain:
        return measures.Grain(self.fbp, fbp_of(self.excerpt, "hann"), measures.object_value(self.excerpt))

    def first_guess(self) -> float:
        """As strong as the noise in a voxel of Aᵀ r, as far as the noise can be read off the data."""
        problem = self.problem
        level = LEAST_NOISE * problem.evaluate(problem.b.norm()).value
        if problem.level.noise.norm is not None:
            level = max(level, problem.level.with_fine_detail("The first guess"))
        weight = 1.0 if problem.tuning.rounds else typical_weight(self.excerpt)
        ray_noise = level * np.sqrt(weight / self.excerpt.sinogram.size)
        return measures.noise_after_transpose(self.excerpt, float(ray_noise))


class RoundTrials(Trials[Vector]):
    """Each takes `count` rounds. Those of the latest strength are kept, so that one more costs only itself."""

    def __init__(self, excerpt: Excerpt, inputs: SolveInputs) -> None:
        tuning = replace(inputs.tuning, rounds=1, object_value=measures.object_value(excerpt))
        super().__init__(excerpt, replace(inputs, tuning=tuning))
        self.solver = Rounds.of(self.problem, self.bounds)
        self.count = 1
        self._latest: dict[float, list[Vector]] = {}

    def solved(self, strength: float, near: Vector | None) -> Vector:
        return self.image(strength, self.count)

    def x(self, trial: Vector) -> Vector:
        return trial

    def image(self, strength: float, rounds: int) -> Vector:
        solver = self.solver
        evaluate = self.problem.evaluate
        if strength not in self._latest:
            self._latest = {strength: [evaluate(solver.denoiser(None, self.fbp, strength))]}
        images = self._latest[strength]
        while len(images) < rounds:
            correction = solver.filtered(solver.b - solver.A @ images[-1])
            images.append(evaluate(solver.denoiser(images[-1], correction, strength)))
        return images[rounds - 1]


class PrimalDualTrials(Trials[State]):
    steps = 0  # that the picture took from the start

    def solved(self, strength: float, near: State | None) -> State:
        if near is None:
            return self._until_still(strength, PICTURE_IS_STILL, _most_steps(self.excerpt))
        solver = self._solver(strength)
        for _ in range(max(STEPS_FROM_A_NEIGHBOUR, self.steps // 3)):
            near = self.problem.evaluate(solver.step(near, strength))
        return near

    def x(self, trial: State) -> Vector:
        return trial.x

    def steps_for(self, strength: float, *, to_the_minimiser: bool) -> int:
        """Until the picture no longer changes to the eye, or else `to_the_minimiser`."""
        if to_the_minimiser:
            most_steps = max(MOST_STEPS_TO_THE_MINIMISER, self.problem.options["max_iterations"] or 0)
            self._until_still(strength, MINIMISER_IS_REACHED, most_steps)
        else:
            self.solved(strength, None)
        return self.steps

    def _solver(self, strength: float) -> FilteredPrimalDual:
        tuning = replace(self.problem.tuning, step_length=step_length(self.excerpt, strength))
        return FilteredPrimalDual.of(replace(self.problem, tuning=tuning), self.bounds)

    def _until_still(self, strength: float, tolerance: float, most_steps: int) -> State:
        solver = self._solver(strength)
        state = self.problem.evaluate(solver.start(self.x0))
        for steps in range(1, most_steps + 1):
            state = self.problem.evaluate(solver.step(state, strength))
            if steps >= FEWEST_STEPS and solver.progress(state).value <= tolerance:
                break
        self.steps = steps
        return state


def step_length(excerpt: Excerpt, strength: float) -> float:
    """Of the primal-dual method. Any length converges, and this one does so soonest."""
    one_view = RowFilter.bounding(excerpt.geometry, excerpt.grid).spike * typical_weight(excerpt)
    multiple = STEP_WITH_ENOUGH_VIEWS / np.sqrt(min(1.0, share_of_enough_views(excerpt.geometry)))
    if has_a_wedge(excerpt.geometry):  # which only the penalty can fill
        multiple = LONGEST_STEP
    length = min(multiple, LONGEST_STEP) / one_view
    most_smoothing = MOST_SMOOTHING_A_STEP * measures.object_value(excerpt)
    if strength * length > most_smoothing > 0:
        length = most_smoothing / strength
    return float(length)


def _most_steps(excerpt: Excerpt) -> int:
    if has_a_wedge(excerpt.geometry):
        return MOST_STEPS_WITH_A_WEDGE
    if share_of_enough_views(excerpt.geometry) < FEW_VIEWS:
        return MOST_STEPS_WITH_FEW_VIEWS
    return MOST_STEPS_WITH_ENOUGH_VIEWS
