"""Total variation on a few rows at any strength, by either of its two solvers, and the measures of its pictures."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.loop import Snapshot
from dtomo.driver.scheme import Scheme
from dtomo.driver.setting_up import SolveInputs
from dtomo.estimation.trial import Trial
from dtomo.estimation.tuning.held_out import typical_weight
from dtomo.geometry.coverage import has_a_wedge, share_of_enough_views
from dtomo.rules import iterations
from dtomo.rules.relaxation import Fixed
from dtomo.rules.stopping import After, Rule
from dtomo.solvers.total_variation import primal_dual, rounds
from dtomo.solvers.total_variation.rounds import Rounds
from dtomo.solvers.total_variation.row_filter import RowFilter, rows_a_slice
from dtomo.solvers.total_variation.tv import NOT_NEGATIVE

Solved = TypeVar("Solved")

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

# For a uniform disc, (∫ b²)² / (∫ b)³ over a projection b is its value times this.
MOMENTS_OF_A_DISC = 256 / (9 * np.pi**3)

LEAST_MATERIAL = 0.1  # of the object's value. Air does not count, since x ≥ 0 calms it at any strength.
EVEN_SHARE = 0.1  # of the material
UNSEEN_GRAIN = 1 / 256  # of the object's value: one grey level. To chase less, as exact data would, blurs the object.
# Hann's window leaves this share of the grain of white noise, or of aliases. A smaller value lets aliases pass for
# texture. At 1, TV erred up to 1.8 times as much as FBP on discs with a fine texture.
NOISE_LEFT_BY_HANN = 0.2


def object_value(trial: Trial) -> float:
    """The value of the uniform disc whose shadow is as deep and as wide as the object's."""
    geometry = trial.geometry
    pixel = geometry.pixel_at_axis
    mass = abs(trial.values).sum(axis=2, dtype=np.float64).mean()
    squares = np.square(trial.values, dtype=np.float64).sum(axis=2).mean()
    if not mass:
        return 0.0
    return float(squares**2 / mass**3 / pixel / MOMENTS_OF_A_DISC)


def noise_after_transpose(trial: Trial, ray_noise: float) -> float:
    """The noise that Aᵀ carries into a voxel."""
    geometry = trial.geometry
    _, voxel_y, voxel_x = trial.grid.voxel
    return float(ray_noise * np.sqrt(geometry.views * voxel_y * voxel_x * rows_a_slice(geometry, trial.grid)))


class Grain:
    """How much single voxels stand out from their neighbours, where an FBP shows the material to be most even."""

    def __init__(self, fbp: Vector, hann_fbp: Vector, value: float) -> None:
        from scipy import ndimage

        smooth = ndimage.gaussian_filter(_middle_slice(fbp), 1.0)
        lowest = ndimage.minimum_filter(smooth, 5)
        unevenness = ndimage.maximum_filter(smooth, 5) - lowest
        self.is_even = lowest > LEAST_MATERIAL * value
        if self.is_even.any():
            self.is_even &= unevenness <= np.quantile(unevenness[self.is_even], EVEN_SHARE)
        self.allowed = max(_allowed_grain(self.of(fbp), self.of(hann_fbp)), UNSEEN_GRAIN * value)

    def of(self, x: Vector) -> float:
        from scipy import ndimage

        if not self.is_even.any():
            return 0.0
        image = _middle_slice(x)
        return float((image - ndimage.uniform_filter(image, 3))[self.is_even].std())


def _allowed_grain(with_the_ramp: float, with_hann: float) -> float:
    """The grain that TV may leave, from that of two FBPs.

    Hann's is the bar, since other rows can hold twice the aliases of the trial's.
    Where the window leaves more than it would of noise, the material has a texture of its own, which must stay.
    """
    if not with_the_ramp:
        return 0.0
    share_left = with_hann / with_the_ramp
    return with_hann * max(1.0, share_left / NOISE_LEFT_BY_HANN)


def _middle_slice(x: Vector) -> np.ndarray:
    return Immediate().to_numpy(x)[x.space.shape[0] // 2]


class TvTrials(ABC, Generic[Solved]):
    def __init__(self, trial: Trial, inputs: SolveInputs) -> None:
        self.trial = trial
        self.problem, self.x0 = trial.problem_and_start(inputs)
        self.bounds = self.problem.bounds or NOT_NEGATIVE

    @abstractmethod
    def solved(self, strength: float, near: Solved | None) -> Solved:
        """The solve at this strength. It may go on from `near`, which is one at a neighbouring strength."""

    @abstractmethod
    def x(self, solved: Solved) -> Vector: ...

    @cached_property
    def fbp(self) -> Vector:
        return self.trial.fbp()

    @cached_property
    def grain(self) -> Grain:
        return Grain(self.fbp, self.trial.fbp("hann"), object_value(self.trial))

    def first_guess(self) -> float:
        """A strength as large as the noise in a voxel of Aᵀ r, as far as the noise can be read off the data."""
        problem = self.problem
        level = LEAST_NOISE * problem.evaluate(problem.b.norm()).value
        if problem.level.noise.norm is not None:
            level = max(level, problem.level.with_fine_detail("The first guess"))
        weight = 1.0 if problem.tuning.rounds else typical_weight(self.trial)
        ray_noise = level * np.sqrt(weight / self.trial.values.size)
        return noise_after_transpose(self.trial, float(ray_noise))


@dataclass(frozen=True)
class _TrialRounds(Rounds):
    """Rounds that share their first FBP among all strengths, and project an image only if another round follows."""

    fbp: Vector

    def step(self, s: rounds.State, strength: PerSystem) -> rounds.State:
        correction = self.fbp if s.x is None else self.filtered(self.b - self.A @ s.x)
        return replace(s, x=self.denoiser(s.x, correction, float(strength)), rounds=s.rounds + 1)


class RoundTrials(TvTrials[Vector]):
    """Trials of `count` rounds. Those of the latest strength are kept, so that one more round costs only itself."""

    def __init__(self, trial: Trial, inputs: SolveInputs) -> None:
        tuning = replace(inputs.tuning, rounds=1, object_value=object_value(trial))
        super().__init__(trial, replace(inputs, tuning=tuning))
        self.solver = _TrialRounds(**vars(Rounds.of(self.problem, self.bounds)), fbp=self.fbp)
        self.count = 1
        self._latest: dict[float, list[Snapshot]] = {}

    def solved(self, strength: float, near: Vector | None) -> Vector:
        return self.image(strength, self.count)

    def x(self, solved: Vector) -> Vector:
        return solved

    def image(self, strength: float, rounds: int) -> Vector:
        done = self._latest.get(strength, [])
        self._latest = {strength: done}
        while len(done) < rounds:
            scheme = Scheme(self.solver, [], len(done) + 1, schedule=Fixed(strength))
            done.append(self.trial.run(scheme, since=done[-1] if done else None))
        return self.solver.solution(done[rounds - 1].state)


class PrimalDualTrials(TvTrials[Snapshot]):
    steps = 0  # that the picture took from the start

    def solved(self, strength: float, near: Snapshot | None) -> Snapshot:
        if near is None:
            return self._until_still(strength, PICTURE_IS_STILL, _most_steps(self.trial))
        more_steps = max(STEPS_FROM_A_NEIGHBOUR, self.steps // 3)
        return self.trial.run(self._scheme(strength, [], iterations(near.history) + more_steps), since=near)

    def x(self, solved: Snapshot) -> Vector:
        state: primal_dual.State = solved.state
        return state.x

    def steps_for(self, strength: float, *, to_the_minimiser: bool) -> int:
        """The steps until the picture no longer changes to the eye, or else those `to_the_minimiser`."""
        if to_the_minimiser:
            most_steps = max(MOST_STEPS_TO_THE_MINIMISER, self.problem.options["max_iterations"] or 0)
            self._until_still(strength, primal_dual.MINIMISER_IS_REACHED, most_steps)
        else:
            self.solved(strength, None)
        return self.steps

    def _scheme(self, strength: float, rules: list[Rule], most_steps: int) -> Scheme:
        tuning = replace(self.problem.tuning, step_length=step_length(self.trial, strength))
        solver = primal_dual.FilteredPrimalDual.of(replace(self.problem, tuning=tuning), self.bounds)
        return Scheme(solver, rules, most_steps, self.x0, Fixed(strength))

    def _until_still(self, strength: float, tolerance: float, most_steps: int) -> Snapshot:
        solved = self.trial.run(self._scheme(strength, [After(FEWEST_STEPS, "converged", tolerance)], most_steps))
        self.steps = iterations(solved.history)
        return solved


def step_length(trial: Trial, strength: float) -> float:
    """The primal-dual method's step length. Any length converges, and this one does so soonest."""
    one_view = RowFilter.bounding(trial.geometry, trial.grid).spike * typical_weight(trial)
    multiple = STEP_WITH_ENOUGH_VIEWS / np.sqrt(min(1.0, share_of_enough_views(trial.geometry)))
    if has_a_wedge(trial.geometry):  # which only the penalty can fill
        multiple = LONGEST_STEP
    length = min(multiple, LONGEST_STEP) / one_view
    most_smoothing = MOST_SMOOTHING_A_STEP * object_value(trial)
    if strength * length > most_smoothing > 0:
        length = most_smoothing / strength
    return float(length)


def _most_steps(trial: Trial) -> int:
    if has_a_wedge(trial.geometry):
        return MOST_STEPS_WITH_A_WEDGE
    if share_of_enough_views(trial.geometry) < FEW_VIEWS:
        return MOST_STEPS_WITH_FEW_VIEWS
    return MOST_STEPS_WITH_ENOUGH_VIEWS
