"""Where CGLS should start and how many of its steps improve the picture, by held-out views."""

from dataclasses import replace

import numpy as np

from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.driver.scheme import scheme_for
from dtomo.geometry.coverage import arc, has_a_wedge
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.pipeline.pilot.held_out import FEWEST_VIEWS, Judge, fbp_of, problem_and_start, split
from dtomo.pipeline.pilot.tv_trials import RoundTrials
from dtomo.rules import History
from dtomo.solvers.tuning import Tuning

# Held-out views lie in the gaps between the others, where a step's gains count fivefold and its streaks not at all.
# So a step must lower their score by this share of its own squared length.
LEAST_GAIN = 0.6
PATIENCE = 3  # steps without a gain
BEYOND_THE_NOISE_LEVEL = 1.5  # the pilot goes on to this many times the steps after which its own residual stopped it
MOST_STEPS = 150

# The start is an FBP under a Gaussian, of one of these multiples of the width that suits the FBP alone. The narrow one
# keeps small features. But where the residual is all noise, a step from it can double the error of a foam.
MORE_BLUR = (1.0, 2.0)
LEAST_BLUR = 0.7  # pixels

# For the hint.
FEW_VIEWS = 0.4  # in half a turn, for each column
VISIBLE_CHANGE = 0.03  # of the image's norm
MOSTLY_RIGHT = 0.5  # of a change's squared length. One that ends at the truth lowers the score by all of it.


def with_best_stop(excerpt: Excerpt, inputs: SolveInputs) -> Tuning:
    if excerpt.geometry.views < FEWEST_VIEWS:
        return replace(inputs.tuning, hint=_hint_by_the_views(excerpt))
    seen, held_out = split(excerpt)
    judge = Judge(held_out, inputs)
    has_an_fbp = inputs.may_start_from_fbp and not has_a_wedge(excerpt.geometry)
    blurs: list[float | None] = [None]
    # From zero the first steps are long. They overshoot coarse detail and hatch the image, which an early stop leaves.
    if has_an_fbp and inputs.options["max_iterations"] is None and inputs.options["tikhonov"] is None:
        best_blur = judge.best_blur(fbp_of(seen))
        blurs = [*sorted({max(LEAST_BLUR, more * best_blur) for more in MORE_BLUR})]
    starts = (replace(inputs, tuning=replace(inputs.tuning, start_blur=blur)) for blur in blurs)
    stops = (_best_stop(seen, start, judge) for start in starts)
    tuning, x = min(stops, key=lambda stop: judge.squared_error(stop[1]))
    hint = _hint_by_the_views(excerpt)
    if has_an_fbp and not hint:
        hint = _hint_by_a_trial(seen, held_out, inputs, x)
    return replace(tuning, hint=hint)


def _best_stop(seen: Excerpt, inputs: SolveInputs, judge: Judge) -> tuple[Tuning, Vector]:
    """And the best iterate."""
    problem, x0 = problem_and_start(seen, inputs)
    scheme, _ = scheme_for(problem, Control())
    solver = scheme.solver
    # Much of a step lies in a missing wedge, where no view can credit it. There any gain will do.
    least_gain = 0.0 if has_a_wedge(seen.geometry) else LEAST_GAIN

    history: History = {}
    scores: list[float] = []
    travelled = 0.0  # the sum of the steps' squared lengths
    last = MOST_STEPS
    stopped_at: dict[str, int] = {}  # where each of the usual rules would have ended it
    state = problem.evaluate(solver.start(x0))
    while True:
        for name, number in solver.observe(state).items():
            history.setdefault(name, []).append(number.value)
        steps = len(scores)
        scores.append(judge.squared_error(state.x) + least_gain * travelled)
        fewest = min(steps, 1 if inputs.tuning.start_blur else 0)  # a run takes a step, however good its start
        best = fewest + int(np.argmin(scores[fewest:]))
        if best == steps:
            best_x = state.x
        for rule in scheme.rules:
            if rule.fires(history):
                stopped_at.setdefault(rule.reason, steps)
                last = min(last, int(BEYOND_THE_NOISE_LEVEL * steps) + 2)
        is_at_the_noise = steps >= stopped_at.get("discrepancy", MOST_STEPS) + 1 and best == steps
        if steps >= min(last, best + PATIENCE) or is_at_the_noise:
            break
        before = state.x
        state = problem.evaluate(solver.step(state, 1.0))
        travelled += problem.evaluate((state.x - before).norm2()).value

    if history["residual_norm"][best] > 0.9 * problem.evaluate(problem.b.norm()).value or best == MOST_STEPS:
        return inputs.tuning, best_x  # these rows show nothing, or nothing that more steps would spoil
    # The whole scan may take longer to reach the noise level. But that of shared noise may be too low to be reached.
    may_go_on = is_at_the_noise and inputs.tuning.noise_spread == 1
    has_seen_a_turn = steps == best + PATIENCE
    if has_seen_a_turn:
        stopped_at.pop("plateau", None)
    tuning = replace(
        inputs.tuning,
        iterations=last if may_go_on else max(1, best),
        expected_iterations=max(1, min([best, *stopped_at.values()])),
        has_seen_a_turn=has_seen_a_turn,
    )
    return tuning, best_x


def _hint_by_the_views(excerpt: Excerpt) -> str | None:
    geometry = excerpt.geometry
    half_turns = max(1.0, arc(geometry.angles_deg).span / 180)
    if geometry.views / half_turns < FEW_VIEWS * geometry.detector_shape[1]:
        return "With so few views, --method tv would give a better picture."
    return None


def _hint_by_a_trial(seen: Excerpt, held_out: Excerpt, inputs: SolveInputs, x: Vector) -> str | None:
    """One round of total variation, against the iterate `x`."""
    if not seen.geometry.is_cone:  # whose rows are not neighbours
        row = len(seen.rows) // 2
        seen, held_out = seen.of_row(row), held_out.of_row(row)
        x = Vector.load(seen.projector().domain, Immediate().to_numpy(x)[row : row + 1])
    trials = RoundTrials(seen, inputs)
    tv = trials.image(trials.first_guess(), 1)
    judge = Judge(held_out, inputs)
    gain = judge.squared_error(x) - judge.squared_error(tv)
    change, size = (norm.value for norm in trials.problem.evaluate(((tv - x).norm(), x.norm())))
    if change > VISIBLE_CHANGE * size and gain > MOSTLY_RIGHT * change**2:
        return "A trial on a few rows shows that --method tv would give a better picture."
    return None
