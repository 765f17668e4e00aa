"""The strength of total variation that predicts held-out views best, and the steps that reach its picture."""

from dataclasses import replace

import numpy as np

from dtomo.blocks import Vector
from dtomo.geometry.coverage import has_a_wedge
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.pilot import measures
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.pipeline.pilot.held_out import FEWEST_VIEWS, Judge, problem_and_start, split, typical_weight
from dtomo.solvers.method import Problem
from dtomo.solvers.primal_dual import FilteredPrimalDual, State
from dtomo.solvers.row_filter import RowFilter
from dtomo.solvers.tuning import Tuning
from dtomo.solvers.tv import NOT_NEGATIVE

# The search.
FACTOR = 1.7  # between neighbouring trials
MOST_TRIALS = 8
STEPS_A_TRIAL = 4  # from the neighbouring trial's image
LEAST_NOISE = 1e-3  # of the data, which exact data are taken to have
UNSEEN_STREAKS = 1.15  # held-out views miss some of the noise, and choose a strength that is this much too low
WITH_NEIGHBOURS_IN_Z = {1: 0.75, 2: 0.87}  # a volume needs this share of the strength that so few slices need

# The step length τ, as a multiple of 1 / ‖one view‖².
BOLDNESS = 0.8  # with enough views. Fewer leave more to the penalty, which longer steps let it do sooner.
MOST_BOLDNESS = 3.0
MOST_SMOOTHING_A_STEP = 0.2  # τ times the strength, against the object's value: more outruns the denoiser

# When to stop: a step's length against the image's.
PICTURE_IS_STILL = 0.004
MINIMISER_IS_REACHED = 2e-4
FEWEST_STEPS = 8
MOST_STEPS_WITH_ENOUGH_VIEWS = 20
MOST_STEPS_WITH_FEW_VIEWS = 40
MOST_STEPS_WITH_A_WEDGE = 100
MOST_STEPS_TO_THE_MINIMISER = 400


def with_best_strength(excerpt: Excerpt, inputs: SolveInputs) -> Tuning:
    options = inputs.options
    if options["strength"] is not None:
        return _for_a_given_strength(excerpt, inputs, options["strength"])
    if excerpt.geometry.views < FEWEST_VIEWS:
        trials = _Trials(excerpt, inputs)
        strength = trials.first_guess()
        _, steps = trials.until_still(strength, PICTURE_IS_STILL, _most_steps(excerpt))
    else:
        strength, steps = _searched(excerpt, inputs)
    if len(excerpt.rows) < excerpt.all_rows:
        strength *= WITH_NEIGHBOURS_IN_Z.get(len(excerpt.rows), 1.0)
    strength *= options["smoothing"]
    return replace(inputs.tuning, iterations=steps, strength=strength, step_length=step_length(excerpt, strength))


def _for_a_given_strength(excerpt: Excerpt, inputs: SolveInputs, strength: float) -> Tuning:
    steps = None
    if inputs.options["stop"] == "auto":
        _, steps = _Trials(excerpt, inputs).until_still(strength, MINIMISER_IS_REACHED, MOST_STEPS_TO_THE_MINIMISER)
    return replace(inputs.tuning, iterations=steps, strength=strength, step_length=step_length(excerpt, strength))


def _searched(excerpt: Excerpt, inputs: SolveInputs) -> tuple[float, int]:
    """Walk downhill from a guess, and fit a parabola to the lowest scores. Trial k has the guess · FACTOR ** k."""
    seen, held_out = split(excerpt)
    trials = _Trials(seen, inputs)
    judge = Judge(held_out, inputs)
    guess = trials.first_guess()
    best_state, steps = trials.until_still(guess, PICTURE_IS_STILL, _most_steps(excerpt))
    scores = {0: judge.squared_error(best_state.x)}
    best = 0
    while len(scores) < MOST_TRIALS and (untried := [k for k in (best + 1, best - 1) if k not in scores]):
        k = untried[0]
        state = trials.onwards(best_state, guess * FACTOR**k, max(STEPS_A_TRIAL, steps // 3))
        scores[k] = judge.squared_error(state.x)
        if scores[k] < scores[best]:
            best = k
            best_state = state
        del state  # which the next trial needs the memory of

    power = float(best)
    if best - 1 in scores and best + 1 in scores:
        curvature = scores[best - 1] - 2 * scores[best] + scores[best + 1]
        if curvature > 0:
            power += (scores[best - 1] - scores[best + 1]) / (2 * curvature)
    # The noise that Aᵀ carries into a voxel, which the strength must outweigh, grows as the root of the views.
    for_all_views = np.sqrt(excerpt.geometry.views / seen.geometry.views)
    return float(guess * FACTOR**power * for_all_views * UNSEEN_STREAKS), steps


class _Trials:
    """Solves of one excerpt, at any strength."""

    def __init__(self, excerpt: Excerpt, inputs: SolveInputs) -> None:
        self.excerpt = excerpt
        self.problem: Problem
        self.x0: Vector | None
        self.problem, self.x0 = problem_and_start(excerpt, inputs)

    def first_guess(self) -> float:
        """As strong as the noise in a voxel of Aᵀ r, as far as the noise can be read off the data."""
        problem = self.problem
        level = LEAST_NOISE * problem.evaluate(problem.b.norm()).value
        if problem.level.noise.norm is not None:
            level = max(level, problem.level.with_fine_detail("The first guess"))
        ray_noise = level * np.sqrt(typical_weight(self.excerpt) / self.excerpt.sinogram.size)
        return measures.noise_after_transpose(self.excerpt, float(ray_noise))

    def _solver(self, strength: float) -> FilteredPrimalDual:
        tuning = replace(self.problem.tuning, step_length=step_length(self.excerpt, strength))
        return FilteredPrimalDual.of(replace(self.problem, tuning=tuning), self.problem.bounds or NOT_NEGATIVE)

    def until_still(self, strength: float, tolerance: float, most_steps: int) -> tuple[State, int]:
        solver = self._solver(strength)
        state = self.problem.evaluate(solver.start(self.x0))
        for steps in range(1, most_steps + 1):
            state = self.problem.evaluate(solver.step(state, strength))
            if steps >= FEWEST_STEPS and 4 * solver.progress(state).value <= tolerance:  # progress counts a quarter
                break
        return state, steps

    def onwards(self, state: State, strength: float, steps: int) -> State:
        solver = self._solver(strength)
        for _ in range(steps):
            state = self.problem.evaluate(solver.step(state, strength))
        return state


def step_length(excerpt: Excerpt, strength: float) -> float:
    """Any length converges. This one does so soonest."""
    one_view = RowFilter.bounding(excerpt.geometry, excerpt.grid).spike * typical_weight(excerpt)
    boldness = BOLDNESS / np.sqrt(min(1.0, _share_of_enough_views(excerpt)))
    if has_a_wedge(excerpt.geometry):  # which only the penalty can fill
        boldness = MOST_BOLDNESS
    length = min(boldness, MOST_BOLDNESS) / one_view
    most_smoothing = MOST_SMOOTHING_A_STEP * measures.object_value(excerpt)
    if strength * length > most_smoothing > 0:
        length = most_smoothing / strength
    return float(length)


def _share_of_enough_views(excerpt: Excerpt) -> float:
    """Enough views leave no gaps between their spokes: π/2 for each column."""
    return excerpt.geometry.views / (np.pi / 2 * excerpt.geometry.detector_shape[1])


def _most_steps(excerpt: Excerpt) -> int:
    if has_a_wedge(excerpt.geometry):
        return MOST_STEPS_WITH_A_WEDGE
    if _share_of_enough_views(excerpt) < 0.4:
        return MOST_STEPS_WITH_FEW_VIEWS
    return MOST_STEPS_WITH_ENOUGH_VIEWS
