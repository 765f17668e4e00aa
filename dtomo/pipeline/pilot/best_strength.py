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
MOST_GRAIN = 0.6  # of FBP's. The rest is a margin for other rows, and for other even places than the trial's.
UNSEEN_GRAIN = 1 / 256  # of the object's value: one grey level. To chase less, as exact data would, blurs the object.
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
        return for_all_views * _calmed(iterating, _searched(iterating, judge)), 0

    in_rounds = RoundTrials(seen, inputs)
    best = _searched(in_rounds, judge)
    rounds = asked or _rounds_that_serve(in_rounds, best, judge)
    # With views that leave no gaps, iterating could only gain by fitting aliases, which `_calmed` takes out again.
    share = share_of_enough_views(excerpt.geometry)
    is_in_doubt = share < FEW_VIEWS or (share < 1 and rounds == MOST_ROUNDS)
    if is_in_doubt and not asked:
        iterating = PrimalDualTrials(seen, inputs)
        other = _searched(iterating, judge)
        score = judge.squared_error(in_rounds.image(best.strength, rounds))
        if other.score < score - other.tolerance:
            return for_all_views * _calmed(iterating, other), 0
    in_rounds.count = rounds
    return for_all_views * _calmed(in_rounds, replace(best, trial=in_rounds.solved(best.strength, best.trial))), rounds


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


def _rounds_that_serve(trials: RoundTrials, best: _Best[Trial], judge: Judge) -> int:
    """The fewest after which another gains little."""
    score = judge.squared_error(trials.image(best.strength, 1))
    for rounds in range(1, MOST_ROUNDS):
        next_score = judge.squared_error(trials.image(best.strength, rounds + 1))
        if next_score > score - best.tolerance:
            return rounds
        score = next_score
    return MOST_ROUNDS


def _calmed(trials: Trials[Trial], best: _Best[Trial]) -> float:
    """The least strength from the best one up that leaves even material calmer than FBP does.

    Detail that is too fine for the grid looks alike in neighbouring views, so held-out views reward its aliases.
    """
    value = measures.object_value(trials.excerpt)
    grain = measures.Grain(trials.fbp, value)
    allowed = max(MOST_GRAIN * grain.of(trials.fbp), UNSEEN_GRAIN * value)
    strength = best.strength
    trial = best.trial
    for _ in range(MOST_TRIALS):
        if grain.of(trials.x(trial)) <= allowed:
            break
        strength *= FACTOR
        trial = trials.solved(strength, trial)
    return strength
