"""Solving A x = b under a plan: load the data, weigh them, read the noise, and let the driver run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.executors import Executor, Immediate, Threads
from dtomo.driver.checkpoints import Checkpoints
from dtomo.driver.control import Control
from dtomo.driver.loop import Course, Outcome, drive
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.composed import Weighted
from dtomo.operators.filtering import filtered_backprojection
from dtomo.pipeline.courses import make_course
from dtomo.pipeline.options import SolveOptions
from dtomo.pipeline.plan import Plan
from dtomo.pipeline.session import Session
from dtomo.rules.noise import Noise, read_noise
from dtomo.solvers.approximations import approximated
from dtomo.solvers.registry import METHODS
from dtomo.solvers.solver import Problem
from dtomo.store import files

TOO_SMALL_FOR_TASKS = 2e-3  # seconds of one product
TASK_SECONDS = 0.05  # of products, up to which quick blocks share a task
POOR_FIT = 0.04  # of the data
Evaluate = Callable[[Any], Any]

REASONS = {
    "discrepancy": "the residual reached the noise level",
    "monotone": "the error could no longer be shown to fall",
    "ncp": "the residual was as white as it would get",
    "plateau": "the residual levelled off",
    "converged": "it converged",
    "max_iterations": "it reached max_iterations",
    "stopped": "it was asked to stop",
    "diverged": "it diverged",
    "direct": "the method is direct",
}


@dataclass(frozen=True)
class Stage:
    """Where a solve's work is done.

    What is constant is evaluated apart from the state, and outlives its checkpoints.
    """

    A: Operator
    executor: Executor
    evaluate: Evaluate
    checkpoints: Checkpoints | None

    @classmethod
    def set(cls, plan: Plan, session: Session, scratch: str | None, *, side_by_side: bool = False) -> "Stage":
        A, executor = plan.operator, session.executor
        if plan.streaming:
            files.remove(f"{scratch}/constants")
            executor = replace(executor, spill=f"{scratch}/blocks")
            return cls(
                A, executor, replace(executor, spill=f"{scratch}/constants").evaluate, Checkpoints(scratch, executor)
            )
        blocks = max(len(A.domain.homes), len(A.range.homes))
        worth_a_task = int(TASK_SECONDS * blocks / max(A.product_seconds, 1e-9))
        executor = replace(executor, group=max(1, min(worth_a_task, -(-blocks // plan.resources.threads))))
        is_one_block = len(A.domain.homes) == len(A.range.homes) == 1 and not side_by_side
        if isinstance(executor, Threads) and (is_one_block or A.product_seconds < TOO_SMALL_FOR_TASKS):
            executor = Immediate(interrupt=executor.interrupt)
        checkpoints = Checkpoints(scratch, executor) if scratch or executor.remembers_history else None
        return cls(A.resident(executor.evaluate), executor, executor.evaluate, checkpoints)


def solve_blocks(stage: Stage, data: Any, options: SolveOptions, control: Control) -> tuple[Vector, dict[str, Any]]:
    """The solution, not yet evaluated, and the summary."""
    control.stage = "setting up"
    A, evaluate = stage.A, stage.evaluate
    problem, noise = weighted_problem(A, data, options, evaluate)
    problem = replace(problem, bounds=_bounds(A, options.bounds, evaluate), seed=options.seed)
    if options.approximation:
        problem = approximated(problem, options.approximation)
    control.noise_norm = noise.norm
    course = replace(make_course(problem, options, noise, control), x0=_start(A, data, options, evaluate))
    if options.truth is not None:
        truth = evaluate(finite("truth", Vector.load(A.domain, options.truth), evaluate))
        course = replace(course, watch=lambda x: {"error": (x - truth).norm() / truth.norm()})
    control.stage, control.total = "solving", options.max_iterations
    outcome = drive(course, stage.executor, stage.checkpoints, control)
    if warning := _warning(outcome, options, course) or _poor_fit(outcome, noise, problem):
        control.warn(warning)
    return outcome.x.clip(problem.bounds), _summary(outcome, options, noise.norm, A.domain.systems)


def _warning(outcome: Outcome, options: SolveOptions, course: Course) -> str | None:
    if "diverged" in outcome.reasons:
        remedy = "Is A.T the transpose of A?"
        if options.relaxation != "auto":
            remedy = "Use a smaller relaxation, or leave it at auto."
        elif METHODS[options.method].family == "row-action":
            remedy = "Subsets with weights of their own need not converge. Use fewer subsets, or method='sirt'."
        elif options.spectral_radius is not None:
            remedy = "Is spectral_radius too small?"
        return f"The run diverged and was stopped at iteration {max(outcome.stopped_at)}. {remedy}"
    if "max_iterations" in outcome.reasons and options.max_iterations is None:
        return f"The run ended at the default limit of {course.max_iterations} iterations, with no rule met."
    return None


def _poor_fit(outcome: Outcome, noise: Noise, problem: Problem) -> str | None:
    """Real scans level off at up to eight times their noise."""
    left = outcome.history["residual_norm"][-1]
    if "plateau" not in outcome.reasons or noise.norm is None or not np.any(left > 10 * noise.norm):
        return None
    if noise.is_given:
        return "The residual levelled off at over ten times noise_norm. To go on to convergence, give stop=None."
    share = np.max(problem.evaluate(Scalar(left) / problem.b.norm()).value)
    if noise.unresolved is None or share < POOR_FIT:
        return None
    return (
        f"The residual levelled off far above the noise, with {share:.0%} of the data unexplained. "
        "Check the angles and the axis, and whether the views are aligned."
    )


def finite(name: str, vector: Vector, evaluate: Evaluate) -> Vector:
    """`vector`, evaluated, or an error that says how many of its values are not finite and where the first is."""
    space = vector.space
    vector, counts = evaluate((vector, vector.reduce(_count_bad, combine=_listed)))
    if total := sum(counts.value):
        index = next(k for k, count in enumerate(counts.value) if count)
        inside = evaluate(Scalar.of(_first_bad, Scalar(vector.blocks[index]), space)).value
        place = [at + axis.start for at, axis in zip(inside, space.regions[index], strict=False)]
        place += inside[len(space.shape) :]
        raise DtomoError(
            f"{name} holds {total} value{'s' * (total > 1)} that {'are' if total > 1 else 'is'} "
            f"not finite (NaN or infinite), as at {place}."
        )
    return vector


def _count_bad(block: np.ndarray) -> int:
    return int(block.size - np.count_nonzero(np.isfinite(block)))


def _listed(*counts: int) -> list[int]:
    return list(counts)


def _first_bad(block: np.ndarray, space: Any) -> list[int]:
    return np.argwhere(~np.isfinite(space.from_block(block)))[0].tolist()


def weighted_problem(A: Operator, data: Any, options: Any, evaluate: Evaluate) -> tuple[Problem, Noise]:
    """The problem with each row times the root of its weight, and its noise."""
    b, scale = Vector.load(A.range, data), None
    for name, given in (("mask", options.mask), ("weights", options.weights)):
        for source in given if isinstance(given, list) else [] if given is None else [given]:
            weights = (
                _count_weights(b) if isinstance(source, str) else finite(name, Vector.load(A.range, source), evaluate)
            )
            if (lowest := -evaluate((-weights).max()).value) < 0:
                raise DtomoError(f"{name} must not be negative, and the smallest is {lowest:g}.")
            root = weights.map(np.sign if name == "mask" else np.sqrt)
            scale = root if scale is None else scale * root
    if scale is not None:
        scale = evaluate(scale)
        b = b.map(_where_seen, scale)
    b, noise = finite("b", b, evaluate), Noise(options.noise_norm, is_given=options.noise_norm is not None)
    sinogram = None if noise.is_given else A.as_sinogram(b)
    if norms := sinogram and read_noise(sinogram, A.view_ranks, scale and A.as_sinogram(scale)):
        norm, unresolved = evaluate(norms).value
        noise = Noise(norm, unresolved if A.range.lane_axis else None)  # the allowance is fitted for projections
    if scale is None:
        return Problem(A, b, evaluate), noise
    return Problem(Weighted(A, scale), evaluate(b * scale), evaluate), noise


def _count_weights(b: Vector) -> Vector:
    """A line integral's variance is one over its counts, which are in proportion to e⁻ᵇ."""
    return b.map(_transmission)


def _transmission(block: np.ndarray) -> np.ndarray:
    return np.exp(-np.nan_to_num(block).clip(0, 20))


def _where_seen(block: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.where(scale != 0, block, 0)


def _bounds(A: Operator, bounds: Any, evaluate: Evaluate) -> Any:
    if bounds is None:
        return None
    low, high = evaluate([Vector.load(A.domain, limit) if np.ndim(limit) else limit for limit in bounds])
    if isinstance(low, Vector) or isinstance(high, Vector):
        limits = -np.inf if low is None else low, np.inf if high is None else high
        if crossed := evaluate((low if isinstance(low, Vector) else high).reduce(_count_crossed, *limits)).value:
            raise DtomoError(f"For {crossed} unknowns the lower bound is above the upper one, or a bound is NaN.")
    return low, high


def _count_crossed(_: np.ndarray, low: Any, high: Any) -> int:
    return int(np.count_nonzero(~np.less_equal(low, high)))


def _start(A: Operator, data: Any, options: SolveOptions, evaluate: Evaluate) -> Vector | None:
    x0 = options.x0
    if isinstance(x0, str):
        return filtered_backprojection(A, Vector.load(A.range, data).map(np.nan_to_num), options.filter or "hann")
    if x0 is None or not np.ndim(x0):
        return None if x0 is None else Vector.full(A.domain, x0)
    finite("x0", Vector.load(A.domain, x0), evaluate)
    return Vector.load(A.domain, x0)  # read again when needed, and not held through the run


def _summary(outcome: Outcome, options: SolveOptions, noise: Any, systems: int | None) -> dict[str, Any]:
    last = max(range(len(outcome.reasons)), key=lambda k: (outcome.reasons[k] == "diverged", outcome.stopped_at[k]))
    kept = "residual_norm", "relaxation", "seconds", "tikhonov", "strength", "error", "ncp"
    history = {
        name: [np.asarray(np.nan if v is None else v).tolist() for v in outcome.history[name][1:]]
        for name in kept
        if name in outcome.history
    }
    history.setdefault("relaxation", [np.nan] * len(history["seconds"]))
    each = {"column_iterations": outcome.stopped_at, "column_stop_reasons": outcome.reasons} if systems else {}
    return {
        "method": options.method,
        "iterations": max(outcome.stopped_at),
        "stop_reason": outcome.reasons[last],
        "noise_norm": None if noise is None else np.asarray(noise).tolist(),
        "history": history,
    } | each
