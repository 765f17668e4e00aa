"""Solving A x = b under a plan: load the data, set up the method, and let the driver run it.

A run that has no noise level to stop at is guarded, so that amplified noise is never returned in silence.
Only certain ruin sends the run back to its good iterate. A doubt gets a warning. A slight one counts only if A smooths,
as a blur or an integral equation does. Without that sign, a little noise cannot be told from the solution of a
well-posed system.

The limits were set on integral equations and blurs of 24 to 100 unknowns a side, with 0.03% to 3% noise. There the
corner has 1.4 times the best error in the median, and 29 times at worst, so it is only a fallback.
"""

from dataclasses import replace

import numpy as np

from dtomo.array_types import ArraySource
from dtomo.blocks import Scalar, Space, Vector, ratio
from dtomo.blocks.random import normal
from dtomo.driver.control import InnerControl, one_number
from dtomo.driver.loading import finite
from dtomo.driver.loop import Outcome, drive
from dtomo.driver.pictures import small_picture
from dtomo.driver.scheme import Scheme, scheme_for
from dtomo.driver.setting_up import Execution, SolveInputs, problem_of, start_of
from dtomo.pipeline.solving.outcomes import summary_of, warning_about
from dtomo.rules.blow_up import BlownUp, Corner, has_a_corner
from dtomo.rules.stopping import After
from dtomo.solvers.method import LinearSystem
from dtomo.store.records import Summary

# More is asked of an A that does not smooth.
MOSTLY_KEPT = 0.5  # of the corner's residual
BEYOND_ANY_SCALING = 1e6  # x may grow by less than this merely because A's columns have different units

FEWEST_VALUES = 9  # that can show whether a vector is smooth
PROBES = 4
# A vector's roughness is ‖its differences‖² / (2 ‖it‖²), which is 1 for white noise.
SMOOTHING_OPERATOR = 0.4  # the most that A leaves of that
SMOOTH_DATA = 0.2

# Noise in x is told by the fourth differences.
ZIGZAG = 2.8  # their energy over that of the third ones, which is 3.5 for white noise and near 0 for a smooth x
EVERYWHERE = 0.53  # their mean size over their root mean square, which is 0.8 for noise and less for a few edges
VISIBLE = 0.016  # their norm over that of x: a zigzag of a thousandth of x has this

REMEDY = "Give noise_norm to stop at the noise, or tikhonov to regularise. stop=None solves to the end, unchecked."


def solve_system(execution: Execution, data: ArraySource, inputs: SolveInputs) -> tuple[Vector, Summary]:
    """The solution, not yet evaluated, and the summary."""
    control = execution.control
    control.stage = "setting up"
    problem = problem_of(execution, data, inputs)
    control.noise_norm = one_number(problem.level.noise.norm)
    scheme, method = scheme_for(problem, control)
    scheme = replace(scheme, x0=start_of(execution, data, inputs.x0))
    if inputs.truth is not None:
        truth = finite("truth", Vector.load(execution.A.domain, inputs.truth), execution.evaluate)
        scheme = scheme.watching(lambda x: {"error": (x - truth).norm() / truth.norm()})

    control.stage = "solving"
    control.total = inputs.options["max_iterations"]
    if method.may_fit_the_noise(problem):
        outcome = drive_guarded(scheme, problem, execution)
    else:
        outcome = drive(scheme, execution.executor, execution.checkpoints, control)
    if warning := warning_about(outcome, problem, method):
        control.warn(warning)
    x = outcome.x.clip(problem.bounds)
    if control.keeps_a_picture:
        control.show(execution.executor.evaluate(small_picture(execution.A.as_image(x))).value)
    return x, summary_of(outcome, problem)


def drive_guarded(scheme: Scheme, problem: LinearSystem, execution: Execution) -> Outcome:
    control = execution.control
    smooths = _smooths(problem)
    may_go_back = problem.options["max_iterations"] is None  # else the user has chosen the iterate
    rules = [*scheme.rules, BlownUp(problem.A.shape)] if may_go_back and smooths.all() else scheme.rules
    watched = replace(scheme.watching(lambda x: {"solution_norm": x.norm()}), rules=rules)
    outcome = drive(watched, execution.executor, execution.checkpoints, control)
    if not has_a_corner(outcome.history) or {"diverged", "stopped"} & set(outcome.reasons):
        return outcome

    corner = Corner.of(outcome.history)
    has_blown_up = corner.is_ruined(problem.A.shape) & (smooths | (corner.residual_kept > MOSTLY_KEPT))
    is_ruined = has_blown_up & (smooths | (corner.growth > BEYOND_ANY_SCALING)) & may_go_back
    is_suspect = (has_blown_up | (smooths & corner.is_suspect)) & ~is_ruined
    if is_ruined.any():
        control.warn(
            "The problem is ill-posed: the solution blew up while the residual stood still. "
            f"Iterate {_listed(corner.iteration, is_ruined)}, from before that, is returned instead. {REMEDY}"
        )
        outcome = _again(scheme, execution, np.where(is_ruined, corner.iteration, outcome.stopped_at), outcome)

    if is_suspect.any():
        control.warn(
            "The solution is probably amplified noise: it grew faster than the residual fell after iterate "
            f"{_listed(corner.iteration, is_suspect)}, which max_iterations would return. {REMEDY}"
        )
    elif smooths.any() and np.any(smooths & ~is_ruined & _zigzags(outcome.x, problem)):
        control.warn(f"The solution zigzags although b is smooth, so it may hold amplified noise. {REMEDY}")
    return outcome


def _again(scheme: Scheme, execution: Execution, stops: np.ndarray, first: Outcome) -> Outcome:
    """The same run, up to each system's stop. To keep every iterate on the way would cost each run their memory."""
    shorter = replace(scheme, rules=[After(stops, BlownUp.reason)], max_iterations=int(stops.max()))
    checkpoints = execution.checkpoints and execution.checkpoints.for_inner_solve()
    second = drive(shorter, execution.executor, checkpoints, InnerControl(execution.control.check))
    reasons = np.where(stops < first.stopped_at, BlownUp.reason, first.reasons)
    return replace(second, reasons=reasons.tolist())


def _listed(corners: np.ndarray, chosen: np.ndarray) -> str:
    if len(corners) == 1:
        return str(corners[0])
    return ", ".join(f"{corners[system]} of column {system}" for system in np.flatnonzero(chosen)[:5])


def _smooths(problem: LinearSystem) -> np.ndarray:
    """For each system, whether its data are smooth and A makes even white noise so."""
    A = problem.A
    if min(A.shape) < FEWEST_VALUES:
        return np.zeros(A.domain.systems or 1, bool)
    data = problem.evaluate(_sums_of(problem.b)).value
    is_smooth = data["differences"][1] < 2 * SMOOTH_DATA * data["differences"][0]
    if not is_smooth.any():
        return np.asarray(is_smooth)
    images = [problem.evaluate(_sums_of(A @ normal(A.domain, (problem.seed, probe)))).value for probe in range(PROBES)]
    # About the mean, which any matrix of positive entries makes the largest part.
    variation = sum(image["variation"] for image in images)
    differences = sum(image["differences"][1] for image in images)
    return np.asarray(is_smooth & (differences < 2 * SMOOTHING_OPERATOR * variation))


def _zigzags(x: Vector, problem: LinearSystem) -> np.ndarray:
    sums = problem.evaluate(_sums_of(x)).value
    energy, _, _, third, fourth = sums["differences"]
    spread = ratio(sums["fourth_sizes"], np.sqrt(fourth * (x.space.size - 4)))
    return np.asarray((fourth > ZIGZAG * third) & (spread > EVERYWHERE) & (fourth > VISIBLE**2 * energy))


def _sums_of(vector: Vector) -> Scalar:
    return vector.reduce(_block_sums, vector.space, combine=_added)


def _block_sums(block: np.ndarray, space: Space) -> dict[str, np.ndarray]:
    """Sums for each system. "differences" holds the energy of the values, and of their first to fourth differences."""
    values = space.from_block(block).reshape(-1, space.systems or 1).astype(np.float64)
    variation = ((values - values.sum(axis=0) / max(1, len(values))) ** 2).sum(axis=0)
    energies = [(values**2).sum(axis=0)]
    for _ in range(4):
        values = values[1:] - values[:-1]
        energies.append((values**2).sum(axis=0))
    return {"variation": variation, "differences": np.array(energies), "fourth_sizes": abs(values).sum(axis=0)}


def _added(*parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
