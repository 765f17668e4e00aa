"""The strength of total variation that predicts held-out views best, and the cheapest way to its picture."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from dtomo.geometry import CircularGeometry, ConeBeam
from dtomo.geometry.coverage import has_a_wedge, share_of_enough_views
from dtomo.options.solve_options import asks_for_the_minimiser
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.pilot import measures
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.pipeline.pilot.held_out import FEWEST_VIEWS, Judge, split
from dtomo.pipeline.pilot.tv_trials import FEW_VIEWS, PrimalDualTrials, RoundTrials, Trial, Trials, step_length
from dtomo.solvers.tuning import UNTUNED, Tuning

FACTOR = 1.7  # between neighbouring trials
MOST_TRIALS = 8
UNSEEN_STREAKS = 1.15  # held-out views miss some of the noise, and choose a strength that is this much too low
WITH_NEIGHBOURS_IN_Z = {1: 0.75, 2: 0.87}  # a volume needs this share of the strength that so few slices need
MOST_ROUNDS = 3
STEEP_RAY_DEG = 5.0  # a foam's error fell by 14% in a second round with rays of up to 10°, and by 2% with level ones


def with_best_strength(excerpt: Excerpt, inputs: SolveInputs) -> Tuning:
    strength = inputs.options["strength"]
    rounds = inputs.options["rounds"]
    if strength is None:
        strength, rounds = _chosen(excerpt, inputs)
        if len(excerpt.rows) < excerpt.all_rows:
            strength *= WITH_NEIGHBOURS_IN_Z.get(len(excerpt.rows), 1.0)
        strength = float(f"{strength * inputs.options['smoothing']:.4g}")  # short enough to be typed again
    if rounds:
        value = measures.object_value(excerpt)
        return replace(inputs.tuning, iterations=rounds, strength=strength, rounds=rounds, object_value=value)

    steps = None
    if inputs.options["stop"] == "auto":
        trials = PrimalDualTrials(excerpt, inputs)
        steps = trials.steps_for(strength, to_the_minimiser=asks_for_the_minimiser(inputs.options))
    return replace(inputs.tuning, iterations=steps, strength=strength, step_length=step_length(excerpt, strength))


def expected_rounds(geometry: CircularGeometry, inputs: SolveInputs) -> int | None:
    """What the pilot has chosen, or else what it probably will."""
    if inputs.tuning != UNTUNED:
        return inputs.tuning.rounds
    if inputs.options["rounds"] is not None or inputs.options["strength"] is not None:
        return inputs.options["rounds"]
    if _may_run_in_rounds(geometry, inputs) and share_of_enough_views(geometry) >= FEW_VIEWS:
        return fewest_rounds(geometry)
    return 0


def fewest_rounds(geometry: CircularGeometry) -> int:
    """FDK errs where the rays are steep, and a second round mends much of that."""
    if not isinstance(geometry, ConeBeam):
        return 1
    rows, _ = geometry.detector_shape
    height = max(abs(geometry.center_row), abs(rows - 1 - geometry.center_row)) * geometry.pixel_size
    return 2 if height > geometry.source_to_detector * np.tan(np.radians(STEEP_RAY_DEG)) else 1


def _may_run_in_rounds(geometry: CircularGeometry, inputs: SolveInputs) -> bool:
    """In a missing wedge the denoising would hold x to the zeros that FBP leaves there."""
    return inputs.may_start_from_fbp and not has_a_wedge(geometry)


def _chosen(excerpt: Excerpt, inputs: SolveInputs) -> tuple[float, int]:
    """The strength, and the rounds."""
    asked = inputs.options["rounds"]
    if excerpt.geometry.views < FEWEST_VIEWS:
        return PrimalDualTrials(excerpt, inputs).first_guess(), asked or 0
    seen, held_out = split(excerpt)
    judge = Judge(held_out, inputs)
    # The noise that Aᵀ carries into a voxel, which the strength must outweigh, grows as the root of the views.
    for_all_views = UNSEEN_STREAKS * float(np.sqrt(excerpt.geometry.views / seen.geometry.views))

    if asked == 0 or not (asked or _may_run_in_rounds(excerpt.geometry, inputs)):
        iterating = PrimalDualTrials(seen, inputs)
        only = _searched(iterating, judge)
        return for_all_views * _calmed(iterating, only.strength, only.trial), 0

    in_rounds = RoundTrials(seen, inputs)
    best = _searched(in_rounds, judge)
    strength = _calmed(in_rounds, best.strength, best.trial)
    rounds = asked or _rounds_that_serve(in_rounds, strength, best, judge)
    # With views that leave no gaps, iterating could only gain by fitting aliases, which `_calmed` takes out again.
    share = share_of_enough_views(excerpt.geometry)
    is_in_doubt = share < FEW_VIEWS or (share < 1 and rounds == MOST_ROUNDS)
    if is_in_doubt and not asked:
        iterating = PrimalDualTrials(seen, inputs)
        other = _searched(iterating, judge)
        score = judge.squared_error(in_rounds.image(best.strength, rounds))
        if other.score < score - other.tolerance:
            return for_all_views * _calmed(iterating, other.strength, other.trial), 0
    in_rounds.count = rounds
    return for_all_views * _calmed(in_rounds, strength, in_rounds.image(strength, rounds)), rounds


@dataclass(frozen=True)
class _Best(Generic[Trial]):
    """The trial that scored best."""

    trial: Trial
    strength: float  # between the trial's and its neighbours'
    score: float
    # A score tells the error only up to a constant. But on foams a strength that is off by FACTOR raises the error by
    # about a tenth, so what that adds to the score is a measure for "nearly as good".
    tolerance: float


def _searched(trials: Trials[Trial], judge: Judge) -> _Best[Trial]:
    """Walk downhill from a guess, and fit a parabola to the lowest scores. Trial k has the guess · FACTOR ** k."""
    guess = trials.first_guess()
    best_trial = trials.solved(guess, None)
    scores = {0: judge.squared_error(trials.x(best_trial))}
    best = 0
    while len(scores) < MOST_TRIALS and (untried := [k for k in (best + 1, best - 1) if k not in scores]):
        k = untried[0]
        trial = trials.solved(guess * FACTOR**k, best_trial)
        scores[k] = judge.squared_error(trials.x(trial))
        if scores[k] < scores[best]:
            best = k
            best_trial = trial
        del trial  # which the next one needs the memory of

    rises = [scores[k] - scores[best] for k in (best - 1, best + 1) if k in scores]
    power = float(best)
    if len(rises) == 2 and sum(rises) > 0:
        power += (rises[0] - rises[1]) / (2 * sum(rises))
    return _Best(best_trial, guess * FACTOR**power, scores[best], float(np.mean(rises)))


def _rounds_that_serve(trials: RoundTrials, strength: float, best: _Best[Trial], judge: Judge) -> int:
    """The fewest rounds at this `strength` after which another gains little."""
    score = judge.squared_error(trials.image(strength, 1))
    # What calming has cost the score was the reward for aliases. A round that gains no more only fits them again.
    least_gain = max(best.tolerance, score - best.score)
    for rounds in range(1, MOST_ROUNDS):
        next_score = judge.squared_error(trials.image(strength, rounds + 1))
        if next_score > score - least_gain:
            return rounds
        score = next_score
    return MOST_ROUNDS


def _calmed(trials: Trials[Trial], strength: float, trial: Trial) -> float:
    """The least strength, from that of `trial` up, that leaves even material calmer than FBP does.

    Detail that is too fine for the grid looks alike in neighbouring views, so held-out views reward its aliases.
    """
    grain = trials.grain
    grains: dict[float, float] = {}  # by strength
    while True:
        grains[strength] = grain.of(trials.x(trial))
        if grains[strength] <= grain.allowed:
            return strength
        nearly_the_least = FACTOR * min(grains.values())
        if grains[strength] > nearly_the_least or len(grains) > MOST_TRIALS:
            # Strong smoothing spreads edges into the even material, which can put the bar out of reach.
            return min(tried for tried, left in grains.items() if left <= nearly_the_least)
        strength *= FACTOR
        trial = trials.solved(strength, trial)
