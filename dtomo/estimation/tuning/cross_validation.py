"""The stop and the noise level for a small matrix with views, from rays that a solve has not seen.

The detail of a coarse sinogram passes for noise, so the level that is read off it is too high. Here CGLS solves eight
copies of the system side by side, each without an eighth of the rays, and predicts the rays that it lacks.
Rays cannot judge what they hardly see, so with far more rays than pixels and little noise the stop can be twice as bad
as the best.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks import Vector
from dtomo.blocks.random import generator
from dtomo.driver.control import InnerControl
from dtomo.driver.loading import load_data
from dtomo.driver.loop import drive
from dtomo.driver.scheme import Scheme
from dtomo.driver.setting_up import Execution, SolveInputs
from dtomo.operators import Operator
from dtomo.operators.composed import Weighted
from dtomo.operators.matrix import Matrix
from dtomo.options.solve_options import level_is_given
from dtomo.rules import History, iterations
from dtomo.rules.stopping import Rule
from dtomo.solvers.krylov.cgls import CGLS
from dtomo.solvers.krylov.tikhonov import LeastSquares
from dtomo.solvers.registry import method_named

FOLDS = 8
FEWEST_RAYS = 10 * FOLDS
MOST_VALUES = 1 << 18  # of x and b together. The plan does not count the copies, so they must be small.
MOST_STEPS = 500
PATIENCE = 10  # steps without a gain, beyond half as many again as the best one took
SMOOTH_SINOGRAM = 1.05  # a level that is read below this many times the validated one holds no detail


def suits_cross_validation(A: Operator, inputs: SolveInputs) -> bool:
    options = inputs.options
    if options["stop"] != "auto" or level_is_given(options) or options["approximation"]:
        return False
    if options["method"] == "fbp" or isinstance(options["tikhonov"], float) or options["strength"] is not None:
        return False  # these need no noise level
    if not isinstance(A, Matrix) or not A.rays_per_view or A.systems:
        return False
    return A.shape[0] >= FEWEST_RAYS and sum(A.shape) <= MOST_VALUES


def cross_validated(inputs: SolveInputs, source: ArraySource, execution: Execution) -> SolveInputs:
    A = execution.A
    execution.control.stage = "holding out rays"
    data = load_data(A, source, execution.evaluate, inputs.mask, inputs.weights)
    noise = data.noise(A, execution.evaluate)
    if not noise.norm:
        return inputs
    b = execution.executor.to_numpy(data.b)
    scale = np.ones_like(b) if data.scale is None else execution.executor.to_numpy(data.scale)
    fitted, predicted = _misfits(b, scale, inputs.options["seed"], execution)
    best = int(predicted.argmin())
    if not best:
        return inputs  # these rays say nothing about each other

    # A fit lowers the noise in its own rays by the factor by which it raises it in the others.
    validated = float(np.sqrt(fitted[best] * predicted[best]))
    norm = min(float(noise.norm), validated)
    if noise.norm < SMOOTH_SINOGRAM * validated:
        # The data hardly see the noise that late steps put into a smooth image, so held-out rays stop too late for
        # it. The discrepancy rule stops early.
        at_the_noise = np.flatnonzero(fitted <= inputs.options["tau"] * norm).min(initial=best)
        best = max(1, round((at_the_noise * best) ** 0.5))

    tuning = inputs.tuning
    takes_the_same_steps = issubclass(method_named(inputs.options["method"]), LeastSquares) and inputs.x0 is None
    if takes_the_same_steps:
        tuning = replace(tuning, iterations=best, has_seen_a_turn=True, replaces_the_level=True)
    return replace(inputs, noise=replace(noise, norm=norm, is_checked=True), tuning=tuning)


def _misfits(b: np.ndarray, scale: np.ndarray, seed: int, execution: Execution) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the norm of the residual on the rays that were seen, and on the others. Both are for m rays."""
    A = execution.A.for_systems(FOLDS)
    evaluate = execution.evaluate
    is_held_out = generator(seed).permutation(len(b))[:, None] % FOLDS == np.arange(FOLDS)
    seen, held_out, copies = evaluate(
        (
            Vector.load(A.range, scale[:, None] * ~is_held_out),
            Vector.load(A.range, scale[:, None] * is_held_out),
            Vector.load(A.range, b),
        )
    )
    solver = CGLS(Weighted(A, seen), evaluate(copies * seen))

    scheme = Scheme(solver, [_NoMoreGain(solver.rounding)], MOST_STEPS)
    scheme = scheme.watching(lambda x: {"held_out": ((copies - A @ x) * held_out).norm2()})
    history = drive(scheme, execution.executor, None, InnerControl(execution.control.check)).history
    fitted = np.sqrt(np.sum(np.array(history["residual_norm"]) ** 2, axis=1) / (FOLDS - 1))
    return fitted, np.sqrt(np.array(history["held_out"]).sum(axis=1))


@dataclass(frozen=True)
class _NoMoreGain(Rule):
    """All copies stop together, when they have converged or have long predicted the held-out rays no better."""

    rounding: float

    reason = "held-out"

    def fires(self, history: History) -> bool:
        best = np.argmin(np.array(history["held_out"]).sum(axis=1))
        return bool(np.all(history["progress"][-1] <= self.rounding) or iterations(history) >= 1.5 * best + PATIENCE)
