"""The strength of total variation that predicts held-out views best, and the cheapest way to its picture."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from dtomo.driver.setting_up import SolveInputs
from dtomo.estimation.trial import Trial
from dtomo.estimation.tuning.held_out import FEWEST_VIEWS, HeldOutViews, split
from dtomo.estimation.tuning.tv_trials import (
    FEW_VIEWS,
    PrimalDualTrials,
    RoundTrials,
    Solved,
    TvTrials,
    object_value,
    step_length,
)
from dtomo.geometry import CircularGeometry
from dtomo.geometry.coverage import has_a_wedge, share_of_enough_views
from dtomo.options.solve_options import asks_for_the_minimiser
from dtomo.solvers.tuning import UNTUNED, Tuning

FACTOR = 1.7  # between neighbouring trials
MOST_TRIALS = 8
UNSEEN_STREAKS = 1.15  # held-out views miss some of the noise, and choose a strength that is this much too low
WITH_NEIGHBOURS_IN_Z = {1: 0.75, 2: 0.87}  # a volume needs this share of the strength that so few slices need
MOST_ROUNDS = 3
STEEP_RAY_DEG = 5.0  # a foam's error fell by 14% in a second round with rays of up to 10°, and by 2% with level ones


def with_best_strength(trial: Trial, inputs: SolveInputs) -> Tuning:
    strength = inputs.options["strength"]
    rounds = inputs.options["rounds"]
    if strength is None and inputs.options["denoiser"] is None:
        strength, rounds = _chosen(trial, inputs)
        if len(trial.rows) < trial.all_rows:
            strength *= WITH_NEIGHBOURS_IN_Z.get(len(trial.rows), 1.0)
        strength = float(f"{strength * inputs.options['smoothing']:.4g}")  # short enough to be typed again
    if rounds:
        value = object_value(trial)
        return replace(inputs.tuning, iterations=rounds, strength=strength, rounds=rounds, object_value=value)

    assert strength is not None
    steps = None
    if inputs.options["stop"] == "auto":
        trials = PrimalDualTrials(trial, inputs)
        steps = trials.steps_for(strength, to_the_minimiser=asks_for_the_minimiser(inputs.options))
    return replace(inputs.tuning, iterations=steps, strength=strength, step_length=step_length(trial, strength))


def expected_rounds(geometry: CircularGeometry, inputs: SolveInputs) -> int | None:
    """The number of rounds that the pilot has chosen, or else that it probably will."""
    if inputs.tuning != UNTUNED:
        return inputs.tuning.rounds
    if inputs.options["rounds"] is not None or inputs.options["strength"] is not None:
        return inputs.options["rounds"]
    if _may_run_in_rounds(geometry, inputs) and share_of_enough_views(geometry) >= FEW_VIEWS:
        return fewest_rounds(geometry)
    return 0


def fewest_rounds(geometry: CircularGeometry) -> int:
    """The rounds that a scan needs at least. FDK errs where the rays are steep, and a second one mends much of that."""
    if not geometry.is_cone:
        return 1
    rows, _ = geometry.detector_shape
    height = max(abs(geometry.center_row), abs(rows - 1 - geometry.center_row)) * geometry.pixel_size
    return 2 if height > geometry.source_to_detector * np.tan(np.radians(STEEP_RAY_DEG)) else 1


def _may_run_in_rounds(geometry: CircularGeometry, inputs: SolveInputs) -> bool:
    """Whether rounds suit the scan. In a missing wedge they would hold x to the zeros that FBP leaves there."""
    return inputs.may_start_from_fbp and not has_a_wedge(geometry)


def _chosen(trial: Trial, inputs: SolveInputs) -> tuple[float, int]:
    """The strength and the number of rounds that the trials choose."""
    asked = inputs.options["rounds"]
    if trial.geometry.views < FEWEST_VIEWS:
        return PrimalDualTrials(trial, inputs).first_guess(), asked or 0
    seen, held_out = split(trial)
    scorer = HeldOutViews(held_out, inputs)
    # The noise that Aᵀ carries into a voxel, which the strength must outweigh, grows as the root of the views.
    for_all_views = UNSEEN_STREAKS * float(np.sqrt(trial.geometry.views / seen.geometry.views))

    if asked == 0 or not (asked or _may_run_in_rounds(trial.geometry, inputs)):
        iterating = PrimalDualTrials(seen, inputs)
        only = _searched(iterating, scorer)
        return for_all_views * _calmed(iterating, only.strength, only.solved), 0

    in_rounds = RoundTrials(seen, inputs)
    best = _searched(in_rounds, scorer)
    strength = _calmed(in_rounds, best.strength, best.solved)
    rounds = asked or _rounds_that_serve(in_rounds, strength, best, scorer)
    # With views that leave no gaps, iterating could only gain by fitting aliases, which `_calmed` takes out again.
    share = share_of_enough_views(trial.geometry)
    is_in_doubt = share < FEW_VIEWS or (share < 1 and rounds == MOST_ROUNDS)
    if is_in_doubt and not asked:
        iterating = PrimalDualTrials(seen, inputs)
        other = _searched(iterating, scorer)
        score = scorer.squared_error(in_rounds.image(best.strength, rounds))
        if other.score < score - other.tolerance:
            return for_all_views * _calmed(iterating, other.strength, other.solved), 0
    in_rounds.count = rounds
    return for_all_views * _calmed(in_rounds, strength, in_rounds.image(strength, rounds)), rounds


@dataclass(frozen=True)
class _Best(Generic[Solved]):
    """The trial that scored best."""

    solved: Solved
    strength: float  # between the trial's and its neighbours'
    score: float
    # A score tells the error only up to a constant. But on foams a strength that is off by FACTOR raises the error by
    # about a tenth, so what that adds to the score is a measure for "nearly as good".
    tolerance: float


def _searched(trials: TvTrials[Solved], scorer: HeldOutViews) -> _Best[Solved]:
    """Walk downhill from a guess, and fit a parabola to the lowest scores. Trial k has the guess · FACTOR ** k."""
    guess = trials.first_guess()
    best_solved = trials.solved(guess, None)
    scores = {0: scorer.squared_error(trials.x(best_solved))}
    best = 0
    while len(scores) < MOST_TRIALS and (untried := [k for k in (best + 1, best - 1) if k not in scores]):
        k = untried[0]
        solved = trials.solved(guess * FACTOR**k, best_solved)
        scores[k] = scorer.squared_error(trials.x(solved))
        if scores[k] < scores[best]:
            best = k
            best_solved = solved
        del solved  # which the next one needs the memory of

    rises = [scores[k] - scores[best] for k in (best - 1, best + 1) if k in scores]
    power = float(best)
    if len(rises) == 2 and sum(rises) > 0:
        power += (rises[0] - rises[1]) / (2 * sum(rises))
    return _Best(best_solved, guess * FACTOR**power, scores[best], float(np.mean(rises)))


def _rounds_that_serve(trials: RoundTrials, strength: float, best: _Best[Solved], scorer: HeldOutViews) -> int:
    """The fewest rounds at this `strength` after which another gains little."""
    score = scorer.squared_error(trials.image(strength, 1))
    # What calming has cost the score was the reward for aliases. A round that gains no more only fits them again.
    least_gain = max(best.tolerance, score - best.score)
    for rounds in range(1, MOST_ROUNDS):
        next_score = scorer.squared_error(trials.image(strength, rounds + 1))
        if next_score > score - least_gain:
            return rounds
        score = next_score
    return MOST_ROUNDS


def _calmed(trials: TvTrials[Solved], strength: float, solved: Solved) -> float:
    """The least strength, from that of `solved` up, that leaves even material calmer than FBP does.

    Detail that is too fine for the grid looks alike in neighbouring views, so held-out views reward its aliases.
    """
    grain = trials.grain
    grains: dict[float, float] = {}  # by strength
    while True:
        grains[strength] = grain.of(trials.x(solved))
        if grains[strength] <= grain.allowed:
            return strength
        nearly_the_least = FACTOR * min(grains.values())
        if grains[strength] > nearly_the_least or len(grains) > MOST_TRIALS:
            # Strong smoothing spreads edges into the even material, which can put the bar out of reach.
            return min(tried for tried, left in grains.items() if left <= nearly_the_least)
        strength *= FACTOR
        solved = trials.solved(strength, solved)
