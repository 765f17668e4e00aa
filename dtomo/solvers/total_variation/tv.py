"""min ½ ‖A x − b‖² + β TV(x) within bounds, where TV is isotropic, in all axes.

A circular scan is solved by `rounds.py` or `primal_dual.py`. This file's solver is for any matrix: FISTA (Beck and
Teboulle, 2009).
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from dtomo.array_types import PerSystem
from dtomo.blocks import Bounds, Scalar, StackedSpace, Vector
from dtomo.blocks.random import normal
from dtomo.blocks.regions import reshape
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.composed import projector_in
from dtomo.operators.differences import Gradient
from dtomo.operators.filtering import cost_in_products, require_circular
from dtomo.operators.projector import Projector
from dtomo.options.solve_options import SolveOptions, are_open, level_is_given
from dtomo.rules import Schedule
from dtomo.rules.automatic import AutomaticStop
from dtomo.rules.relaxation import Fixed
from dtomo.rules.strength import Settled, SteeredStrength
from dtomo.solvers.gradient.spectral_radius import spectral_radius
from dtomo.solvers.memory import Needs, SlabMode, Vectors
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.solver import not_yet, relative_change
from dtomo.solvers.total_variation import fbp_denoiser
from dtomo.solvers.total_variation.primal_dual import FilteredPrimalDual
from dtomo.solvers.total_variation.rounds import Rounds, option_against_rounds, projections_a_round
from dtomo.solvers.tuning import is_one_circular_scan

DENOISING_STEPS = 3  # enough, since each denoising starts from the last one's dual
NOT_NEGATIVE = (0.0, None)
CHOOSING = "Choosing the strength of tv"
# In the units of `SteeredStrength`, for a scan that has no pilot. On a helix of balls at 500 photons a pixel the error
# was least from 2 to 4, a fifth larger at 1 and two fifths at 8. At 20,000 photons it fell all the way.
WEAKEST_OFF_THE_CIRCLE = 3.0

# Of the primal-dual method.
VECTORS_IN_A_STEP = Vectors(x=9, b=6)  # x and the three parts of its edges, old and new, and x before it is denoised
PRODUCTS_A_STEP = 3.5  # with the denoising and the filter

# Of rounds.
VECTORS_IN_A_ROUND = Vectors(x=4, b=4)  # x, the FBP, its strips and the new x; b, the residual, and that filtered


@dataclass(frozen=True)
class State:
    x: Vector
    residual: Vector
    ahead: Vector  # x pushed on by its momentum, less a gradient step
    dual: Vector[StackedSpace]  # a unit vector or less at each voxel, along the edges
    momentum: float
    most_push: Scalar | float
    residual_norm: Scalar
    change: Scalar


@dataclass(frozen=True)
class TotalVariation(Method[State]):
    D: Gradient
    bounds: Bounds
    step_length: float

    takes = {"x0", "bounds", "strength", "smoothing", "rounds", "denoiser", "denoiser_reach", "weights", "mask"}
    vectors = Vectors(x=10, b=3)
    parameter = "strength"
    max_iterations = 1000
    semi_converges = False
    halo = 8  # slices on either side that bear on a slab by more than 3e-3

    @classmethod
    def check(cls, options: SolveOptions) -> SolveOptions:
        options = _with_a_denoiser_checked(options)
        if options["smoothing"] != 1 and (options["strength"] is not None or _is_steered(options)):
            raise DtomoError(
                "smoothing scales the strength that held-out views choose, so it cannot go with strength, "
                "noise_norm or tau."
            )
        if options["rounds"] and (other := option_against_rounds(options)):
            raise DtomoError(f"Rounds denoise a filtered back-projection, so they cannot go with {other}.")
        if are_open(options["bounds"]):  # which lifts the default, x ≥ 0
            return options | {"bounds": (-np.inf, None)}
        return options

    @classmethod
    def asks_the_pilot(cls, A: Operator, options: SolveOptions) -> Literal["strength"] | None:
        if is_one_circular_scan(A) and not _is_steered(options):
            return "strength"
        return None

    @classmethod
    def needs(cls, A: Operator, options: SolveOptions, given: Vectors) -> Needs:
        if cls.asks_the_pilot(A, options) and options["rounds"]:
            vectors = VECTORS_IN_A_ROUND + given
            denoising = fbp_denoiser.SECONDS_A_VOXEL * A.domain.size / A.product_seconds
            assert isinstance(A, Projector)
            products = cost_in_products(A) + denoising + projections_a_round(A, options["rounds"])
            return Needs(vectors, vectors, products=products, steps=options["rounds"])
        if cls.asks_the_pilot(A, options):
            vectors = VECTORS_IN_A_STEP + given
            return Needs(alive=vectors, in_a_task=vectors, products=PRODUCTS_A_STEP)
        if options["smoothing"] != 1:
            raise DtomoError(
                "smoothing scales the strength that held-out views choose, which takes one parallel-beam or "
                "circular cone-beam scan. Give strength instead."
            )
        if options["rounds"]:
            raise DtomoError(
                "Rounds denoise the filtered back-projection of one parallel-beam or circular cone-beam scan."
            )
        return super().needs(A, options, given)

    @classmethod
    def slab_mode(cls, A: Operator, options: SolveOptions) -> SlabMode | None:
        if cls.asks_the_pilot(A, options) and options["rounds"]:
            reach, rounds = fbp_denoiser.RIM[0], min(2, options["rounds"])  # further rounds carry too little
            if options["denoiser_reach"] is not None:
                reach, rounds = options["denoiser_reach"], options["rounds"]
            # A parallel beam's slab takes all rounds by itself. A cone's reads its halo anew for each.
            return SlabMode("rounds", reach if require_circular(A).is_cone else reach * rounds)
        if cls.asks_the_pilot(A, options):
            reaches_further = options["strength"] is not None or options["smoothing"] > 1
            return SlabMode("stationary", 2 * cls.halo if reaches_further else cls.halo)
        return None

    @classmethod
    def prepare(cls, problem: LinearSystem) -> Method[Any]:
        A = problem.A
        bounds = problem.bounds or NOT_NEGATIVE
        if problem.tuning.rounds:
            return Rounds.of(problem, bounds)
        if problem.tuning.step_length is not None:
            return FilteredPrimalDual.of(problem, bounds)
        radius = problem.options["spectral_radius"]
        if radius is None:
            radius = spectral_radius(A.thin(), 1.0, 1.0, problem.seed, problem.evaluate)
        step_length = 1 / (1.01 * radius or 1)
        low, high = (A.as_image(bound) if isinstance(bound, Vector) else bound for bound in bounds)
        return cls(A, problem.b, Gradient.on(A, "neumann"), (low, high), step_length)

    def schedule(self, problem: LinearSystem) -> Schedule:
        strength = problem.options["strength"]
        if strength is not None:
            return Fixed(strength)
        steered = SteeredStrength(problem.level.with_fine_detail(CHOOSING), _noise_in_a_voxel(problem))
        projector = projector_in(problem.A)
        if projector and not projector.geometry.circular and not level_is_given(problem.options):
            return replace(steered, weakest=WEAKEST_OFF_THE_CIRCLE)
        return steered

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        if problem.options["strength"] is not None:
            return AutomaticStop([Settled()])
        level = problem.level.with_fine_detail(CHOOSING)
        return AutomaticStop([Settled(level, "discrepancy"), Settled(level, "plateau")])

    def start(self, x0: Vector | None) -> State:
        x, residual = self.origin(x0)
        residual_norm = residual.norm()
        return State(
            x=x,
            residual=residual,
            ahead=x + (self.A.T @ residual) * self.step_length,
            dual=Vector.full(self.D.range, 0),
            momentum=1.0,
            most_push=1.0,
            residual_norm=residual_norm,
            change=not_yet(residual_norm),
        )

    def step(self, s: State, strength: PerSystem) -> State:
        image, dual = self._denoised(self.A.as_image(s.ahead), s.dual, strength * self.step_length)
        x = reshape(image, self.A.domain)
        residual = self.b - self.A @ x
        momentum = (1 + (1 + 4 * s.momentum**2) ** 0.5) / 2
        change = relative_change(x, s.x)
        most_push = Scalar.of(_damped, s.most_push, change, s.change)
        push = Scalar.of(np.minimum, most_push, (s.momentum - 1) / momentum)
        descent = self.A.T @ (residual + (residual - s.residual) * push)  # A is linear: no product at the pushed x
        ahead = x + (x - s.x) * push + descent * self.step_length
        return State(x, residual, ahead, dual, momentum, most_push, residual.norm(), change)

    def _denoised(
        self, image: Vector, dual: Vector[StackedSpace], weight: PerSystem
    ) -> tuple[Vector, Vector[StackedSpace]]:
        """Towards min ½ ‖x − image‖² + weight · TV(x), by projected gradient steps on the dual."""
        rate = 1 / (4 * len(self.D.axes) * np.maximum(weight, 1e-30))
        for _ in range(DENOISING_STEPS):
            x = (image - (self.D.T @ dual) * weight).clip(self.bounds)
            parts = (dual + (self.D @ x) * rate).unstack()
            shrink = parts[0].map(_onto_unit_ball, *parts[1:])
            dual = Vector.stack(*(part * shrink for part in parts))
        return (image - (self.D.T @ dual) * weight).clip(self.bounds), dual

    def progress(self, s: State) -> Scalar:
        return s.change


def _with_a_denoiser_checked(options: SolveOptions) -> SolveOptions:
    """With a denoiser there is one round, unless more are asked for."""
    if options["denoiser"] is None and options["denoiser_reach"] is None:
        return options
    if options["denoiser"] is None or options["denoiser_reach"] is None:
        raise DtomoError(
            "denoiser and denoiser_reach go together. The reach is the number of slices to either side that bear on "
            "a slice, and 0 for a function that takes each slice by itself."
        )
    if options["strength"] is not None or options["smoothing"] != 1 or options["rounds"] == 0:
        raise DtomoError(
            "A denoiser has its own strength and runs in rounds: it takes no strength, smoothing or rounds=0."
        )
    return options | {"rounds": options["rounds"] or 1}


def _is_steered(options: SolveOptions) -> bool:
    return options["strength"] is None and level_is_given(options)


def _noise_in_a_voxel(problem: LinearSystem) -> float:
    """What Aᵀ carries into one voxel of a white residual whose norm is one."""
    thin = problem.A.thin()
    noise = normal(thin.range, (problem.seed, 3))
    gain = problem.evaluate((thin.T @ noise).norm() / noise.norm()).value
    return gain * (thin.range.size / thin.domain.size / problem.A.range.size) ** 0.5


def _damped(most_push: PerSystem, change: PerSystem, last_change: PerSystem) -> np.ndarray:
    """A denoising that is cut short makes full momentum swing for ever, so each step that grows costs some of it."""
    return np.where(change > last_change, np.maximum(most_push - 0.015, 0.5), most_push)


def _onto_unit_ball(*components: np.ndarray) -> np.ndarray:
    length2 = sum(component * component for component in components)
    return 1 / np.sqrt(np.maximum(length2, 1))
