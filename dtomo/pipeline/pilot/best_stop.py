"""How many steps of CGLS improve the picture, by held-out views."""

from dataclasses import replace

import numpy as np

from dtomo.driver.control import Control
from dtomo.driver.scheme import scheme_for
from dtomo.geometry.coverage import arc, has_a_wedge
from dtomo.pipeline.linear_system import SolveInputs
from dtomo.pipeline.pilot import measures
from dtomo.pipeline.pilot.excerpt import Excerpt
from dtomo.pipeline.pilot.held_out import FEWEST_VIEWS, Judge, problem_and_start, split, typical_weight
from dtomo.rules import History
from dtomo.solvers.tuning import Tuning

# Held-out views lie in the gaps between the others, where a step's gains count fivefold and its streaks not at all.
# So a step must lower their score by this share of its own squared length.
LEAST_GAIN = 0.6
PATIENCE = 3  # steps without a gain
BEYOND_THE_NOISE_LEVEL = 1.5  # the pilot goes on to this many times the steps after which its own residual stopped it
MOST_STEPS = 150

# For the hint.
FEW_VIEWS = 0.4  # in half a turn, for each column
LOW_DOSE = 0.2  # FBP's noise, against the object's value


def with_best_stop(excerpt: Excerpt, inputs: SolveInputs) -> Tuning:
    if excerpt.geometry.views < FEWEST_VIEWS:
        return replace(inputs.tuning, hint=_hint(excerpt, 0.0))
    seen, held_out = split(excerpt)
    problem, x0 = problem_and_start(seen, inputs)
    scheme, _ = scheme_for(problem, Control())
    solver = scheme.solver
    judge = Judge(held_out, inputs)
    # Much of a step lies in a missing wedge, where no view can credit it. There any gain will do.
    least_gain = 0.0 if has_a_wedge(excerpt.geometry) else LEAST_GAIN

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
        best = int(np.argmin(scores))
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

    residual_norms = history["residual_norm"]
    if residual_norms[best] > 0.9 * problem.evaluate(problem.b.norm()).value or best == MOST_STEPS:
        return inputs.tuning  # these rows show nothing, or nothing that more steps would spoil
    ray_noise = residual_norms[best] / np.sqrt(seen.sinogram.size * typical_weight(seen))
    # The whole scan may take longer to reach the noise level. But that of shared noise may be too low to be reached.
    may_go_on = is_at_the_noise and inputs.tuning.noise_spread == 1
    has_seen_a_turn = steps == best + PATIENCE
    if has_seen_a_turn:
        stopped_at.pop("plateau", None)
    return replace(
        inputs.tuning,
        iterations=last if may_go_on else max(1, best),
        expected_iterations=max(1, min([best, *stopped_at.values()])),
        has_seen_a_turn=has_seen_a_turn,
        hint=_hint(excerpt, float(ray_noise)),
    )


def _hint(excerpt: Excerpt, ray_noise: float) -> str | None:
    geometry = excerpt.geometry
    half_turns = max(1.0, arc(geometry.angles_deg).span / 180)
    if geometry.views / half_turns < FEW_VIEWS * geometry.detector_shape[1]:
        return "With so few views, --method tv would give a better picture."
    if measures.noise_after_fbp(excerpt, ray_noise) > LOW_DOSE * measures.object_value(excerpt):
        return "At so low a dose, --method tv would give a better picture."
    return None
