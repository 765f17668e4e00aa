"""Where CGLS should start and how many of its steps improve the picture, by held-out views."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.driver.scheme import Scheme, scheme_for
from dtomo.driver.setting_up import SolveInputs
from dtomo.estimation.trial import Trial
from dtomo.estimation.tuning.held_out import FEWEST_VIEWS, HeldOutViews, split
from dtomo.estimation.tuning.tv_trials import RoundTrials
from dtomo.geometry.coverage import arc, has_a_wedge
from dtomo.rules import History
from dtomo.rules.stopping import Rule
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


def with_best_stop(trial: Trial, inputs: SolveInputs) -> Tuning:
    if trial.geometry.views < FEWEST_VIEWS:
        return replace(inputs.tuning, hint=_hint_by_the_views(trial))
    seen, held_out = split(trial)
    scorer = HeldOutViews(held_out, inputs)
    has_an_fbp = inputs.may_start_from_fbp and not has_a_wedge(trial.geometry)
    blurs: list[float | None] = [None]
    # From zero the first steps are long. They overshoot coarse detail and hatch the image, which an early stop leaves.
    if has_an_fbp and inputs.options["max_iterations"] is None and inputs.options["tikhonov"] is None:
        best_blur = scorer.best_blur(seen.fbp())
        blurs = [*sorted({max(LEAST_BLUR, more * best_blur) for more in MORE_BLUR})]
    starts = (replace(inputs, tuning=replace(inputs.tuning, start_blur=blur)) for blur in blurs)
    stops = (_best_stop(seen, start, scorer) for start in starts)
    tuning, x = min(stops, key=lambda stop: scorer.squared_error(stop[1]))
    hint = _hint_by_the_views(trial)
    if has_an_fbp and not hint:
        hint = _hint_by_a_trial(seen, held_out, inputs, x)
    return replace(tuning, hint=hint)


class _HeldOutStop(Rule):
    """Ends a trial soon after its best iterate, or soon after the run's usual `rules` would have ended it."""

    reason = "held-out"

    def __init__(self, held_out: HeldOutViews, rules: Sequence[Rule], least_gain: float, fewest_steps: int) -> None:
        self.held_out = held_out
        self.rules = rules
        self.least_gain = least_gain
        self.fewest_steps = fewest_steps
        self.scores: list[float] = []
        self.travelled = 0.0  # the sum of the steps' squared lengths
        self.stopped_at: dict[str, int] = {}  # where each of the usual rules would have ended it

    def watch(self, x: Vector) -> dict[str, Scalar]:
        """Score an iterate, and keep it if it is the best so far."""
        x = Immediate().evaluate(x)
        if self.scores:
            self.travelled += Immediate().evaluate((x - self.latest_x).norm2()).value
        self.latest_x: Vector = x
        self.scores.append(self.held_out.squared_error(x) + self.least_gain * self.travelled)
        if self.best == self.steps:
            self.best_x = x
        return {}

    def fires(self, history: History) -> bool:
        for rule in self.rules:
            if rule.fires(history):
                self.stopped_at.setdefault(rule.reason, self.steps)
        return self.steps >= min(self.most_steps, self.best + PATIENCE) or self.is_at_the_noise

    @property
    def steps(self) -> int:
        return len(self.scores) - 1

    @property
    def best(self) -> int:
        fewest = min(self.steps, self.fewest_steps)
        return fewest + int(np.argmin(self.scores[fewest:]))

    @property
    def most_steps(self) -> int:
        return min([MOST_STEPS, *(int(BEYOND_THE_NOISE_LEVEL * steps) + 2 for steps in self.stopped_at.values())])

    @property
    def is_at_the_noise(self) -> bool:
        return self.best == self.steps > self.stopped_at.get("discrepancy", MOST_STEPS)


def _best_stop(seen: Trial, inputs: SolveInputs, held_out: HeldOutViews) -> tuple[Tuning, Vector]:
    """The tuning that stops a run from this start at its best iterate, and that iterate."""
    problem, x0 = seen.problem_and_start(inputs)
    scheme, _ = scheme_for(problem, Control())
    # Much of a step lies in a missing wedge, where no view can credit it. There any gain will do.
    least_gain = 0.0 if has_a_wedge(seen.geometry) else LEAST_GAIN
    fewest_steps = 1 if inputs.tuning.start_blur else 0  # a run takes a step, however good its start
    stop = _HeldOutStop(held_out, scheme.rules, least_gain, fewest_steps)
    history = seen.run(Scheme(scheme.solver, [stop], MOST_STEPS, x0, watch=stop.watch)).history

    best = stop.best
    if history["residual_norm"][best] > 0.9 * problem.evaluate(problem.b.norm()).value or best == MOST_STEPS:
        return inputs.tuning, stop.best_x  # these rows show nothing, or nothing that more steps would spoil
    # The whole scan may take longer to reach the noise level. But that of shared noise may be too low to be reached.
    may_go_on = stop.is_at_the_noise and inputs.tuning.noise_spread == 1
    has_seen_a_turn = stop.steps == best + PATIENCE
    usual_stops = [steps for reason, steps in stop.stopped_at.items() if not (has_seen_a_turn and reason == "plateau")]
    tuning = replace(
        inputs.tuning,
        iterations=stop.most_steps if may_go_on else max(1, best),
        expected_iterations=max(1, min([best, *usual_stops])),
        has_seen_a_turn=has_seen_a_turn,
    )
    return tuning, stop.best_x


def _hint_by_the_views(trial: Trial) -> str | None:
    geometry = trial.geometry
    half_turns = max(1.0, arc(geometry.angles_deg).span / 180)
    if geometry.views / half_turns < FEW_VIEWS * geometry.detector_shape[1]:
        return "With so few views, --method tv would give a better picture."
    return None


def _hint_by_a_trial(seen: Trial, held_out: Trial, inputs: SolveInputs, x: Vector) -> str | None:
    """The advice to use total variation, if one round of it clearly beats the iterate `x`."""
    if not seen.geometry.is_cone:  # whose rows are not neighbours
        row = len(seen.rows) // 2
        seen, held_out = seen.of_row(row), held_out.of_row(row)
        x = Vector.load(seen.projector().domain, Immediate().to_numpy(x)[row : row + 1])
    trials = RoundTrials(seen, inputs)
    tv = trials.image(trials.first_guess(), 1)
    scorer = HeldOutViews(held_out, inputs)
    gain = scorer.squared_error(x) - scorer.squared_error(tv)
    change, size = (norm.value for norm in trials.problem.evaluate(((tv - x).norm(), x.norm())))
    if change > VISIBLE_CHANGE * size and gain > MOSTLY_RIGHT * change**2:
        return "A trial on a few rows shows that --method tv would give a better picture."
    return None
