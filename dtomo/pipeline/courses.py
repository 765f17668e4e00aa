"""From options to a course for the driver: which solver, with which relaxation and which rules for stopping."""

from typing import Any

import numpy as np

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.random import normal
from dtomo.blocks.regions import reshape, reshaped_space
from dtomo.driver.control import Control
from dtomo.driver.loop import Course
from dtomo.errors import DtomoError
from dtomo.operators import Operator
from dtomo.operators.differences import REGULARIZERS
from dtomo.pipeline.options import SolveOptions
from dtomo.rules import hybrid_alpha, relaxation, stopping, strength
from dtomo.rules.noise import Noise
from dtomo.solvers.registry import METHODS, Method
from dtomo.solvers.solver import Problem, Solver
from dtomo.solvers.tikhonov import Tikhonov

UNFITTED_NOISE = 0.95  # the share of the noise's norm that a good iterate leaves in its residual
# What a doubling of the work must gain to go on. A noise level that the user vouches for deserves more patience.
LEAST_GAIN, LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL = 0.15, 0.03


def make_course(problem: Problem, options: SolveOptions, noise: Noise, control: Control) -> Course:
    """Its `x0` is left for the caller."""
    method = METHODS[options.method]
    level = floor = None if noise.norm is None else options.tau * noise.norm
    if noise.unresolved is not None:
        floor = np.maximum(options.tau * noise.norm, np.hypot(UNFITTED_NOISE * noise.norm, noise.unresolved))
    if method.family == "tv":
        solver, steering = _total_variation(problem, options, floor)
    elif method.family == "hybrid":
        solver, steering = _hybrid(problem, options, floor, "gcv" if noise.unresolved is None else "discrepancy")
    elif options.tikhonov is not None:
        solver, steering = _tikhonov(problem, options, level)
    else:
        solver, steering = _plain(problem, options)
    solver, data_norm = problem.evaluate((solver, problem.b.norm()))
    automatic = steering.pop("automatic", None)
    if automatic is None:
        automatic = _by_the_residual(options, noise, floor, data_norm.value, control)
    rules = [
        stopping.Diverged(solver.growth_limit, data_norm.value),
        *(automatic if options.stop == "auto" else _asked_for(options, level, solver.A)),
    ]
    settles = options.stop != "auto" or options.tikhonov != "discrepancy" or method.family == "hybrid"
    eps = float(np.finfo(solver.A.dtype).eps)
    reason = "direct" if method.family == "direct" else "converged"
    rules.append(stopping.Converged(eps if settles else 0.0, reason, 16 if method.takes("relaxation") else 1))
    most = method.max_iterations if options.max_iterations is None else options.max_iterations
    return Course(solver, rules, most, **steering)


def _prepared(problem: Problem, options: SolveOptions, **more: Any) -> Solver:
    method: Method = METHODS[options.method]
    names = "subsets", "order", "preconditioner", "filter"
    given = {
        name: getattr(options, name) for name in names if method.takes(name) and getattr(options, name) is not None
    }
    if options.augment:
        given["augment"] = [Vector.load(problem.A.domain, column) for column in options.augment]
    if "preconditioner" in given:
        given["preconditioner"] = given["preconditioner"].for_systems(problem.A.domain.systems, problem.A.dtype.name)
    return method.solver.prepare(problem, **method.fixed, **given, **more)


def _required(level: Any, what: str) -> Any:
    if level is None:
        raise DtomoError(
            f"{what} needs the noise level, which cannot be read off these data. "
            "Give noise_norm, or give the matrix its rays_per_view."
        )
    return level


def _asked_for(options: SolveOptions, level: Any, A: Operator) -> list[stopping.Rule]:
    if options.stop is None:
        return []
    if options.stop == "ncp":
        return [stopping.NCP(lambda residual: _as_lines(A, residual))]
    level = _required(level, f"stop={options.stop!r}")
    if options.stop == "monotone":
        return [stopping.MonotoneError(level)]
    return [stopping.Discrepancy(level, "residual_norm" if options.stop == "discrepancy" else "weighted_residual_norm")]


def _as_lines(A: Operator, residual: Vector) -> Vector:
    """Without views, the whole residual is one line."""
    return A.as_sinogram(residual) or reshape(residual, reshaped_space(A.range, (1, 1, A.range.size), lane_axis=1))


def _plain(problem: Problem, options: SolveOptions) -> tuple[Solver, dict[str, Any]]:
    family, steering = METHODS[options.method].family, {}
    if family == "simultaneous":
        step = 1.0 if options.approximation and options.relaxation == "auto" else options.relaxation
        needs_radius = isinstance(step, str) and step != "line"
        solver: Any = _prepared(problem, options, spectral_radius=options.spectral_radius, needs_radius=needs_radius)
        steering["choose"] = relaxation.for_simultaneous(step, solver.spectral_radius)
    else:
        solver = _prepared(problem, options)
    if family == "row-action":
        steering["choose"] = relaxation.Fixed(1.0 if options.relaxation == "auto" else options.relaxation)
    return solver, steering


def _by_the_residual(
    options: SolveOptions, noise: Noise, floor: Any, data_norm: Any, control: Control
) -> list[stopping.Rule]:
    family = METHODS[options.method].family
    if family == "direct" or options.stop != "auto":
        return []
    if noise.norm is None:
        control.notice(
            "There is no noise level to stop at, so the run goes on to convergence. Give noise_norm to stop earlier."
        )
        return []
    if not noise.is_given and noise.unresolved is None:
        control.notice(
            "The noise level is read off b, where a coarse sinogram's detail passes for noise. "
            "Give noise_norm if you know it."
        )
    if np.ndim(floor) == 0 and floor > 1.2 * options.tau * noise.norm:
        control.notice(
            f"Detail too fine for the grid adds to the noise, {noise.norm:.4g}, "
            f"so the run may stop at a residual of {floor:.4g}."
        )
    gain, ceiling = (LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL, data_norm / 2) if noise.is_given else (LEAST_GAIN, np.inf)
    return [stopping.Discrepancy(floor), stopping.Plateau(2 if family == "krylov" else 1, gain, noise.norm, ceiling)]


def _hybrid(problem: Problem, options: SolveOptions, level: Any, default: str) -> tuple[Solver, dict[str, Any]]:
    rule = default if options.tikhonov is None else options.tikhonov
    automatic = [stopping.Plateau(2, LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL)]
    if rule == "gcv":
        choose: Any = hybrid_alpha.WeightedGCV(problem.A.shape[0])
    elif rule == "discrepancy":
        choose = hybrid_alpha.DiscrepancyAlpha(_required(level, "tikhonov='discrepancy'"))
    else:
        choose, automatic = hybrid_alpha.GivenAlpha(float(rule)), []
    return _prepared(problem, options, choose=choose), {"automatic": automatic}


def _tikhonov(problem: Problem, options: SolveOptions, level: Any) -> tuple[Solver, dict[str, Any]]:
    A, alpha = problem.A, options.tikhonov
    L = REGULARIZERS[options.regularizer or "identity"].on(A, options.boundary or "dirichlet")
    steering: dict[str, Any] = {"parameter": "tikhonov", "automatic": []}
    if alpha == "discrepancy":
        if A.domain.systems:
            raise DtomoError("tikhonov='discrepancy' takes one right-hand side. For several, use method='hybrid-lsqr'.")
        level = float(_required(level, "tikhonov='discrepancy'"))
        # Damping by α² / ‖A‖² costs that share of the data, which should be about the noise's share.
        stretch, data_norm = problem.evaluate(((A.T @ problem.b).norm() / problem.b.norm(), problem.b.norm()))
        alpha = float(stretch.value * (Scalar(level) / data_norm).sqrt().value) or float(stretch.value) * 1e-6
        search = strength.TikhonovSearch(max(level, 1e-300), alpha)
        steering |= {"choose": search, "automatic": [strength.SearchFound(search), strength.SearchStalled(search)]}
    solver = Tikhonov.prepare(problem, L=L, method=METHODS[options.method].solver, first_alpha=alpha)
    return solver, {"choose": relaxation.Fixed(alpha)} | steering


def _total_variation(problem: Problem, options: SolveOptions, level: Any) -> tuple[Solver, dict[str, Any]]:
    solver = _prepared(problem, options, spectral_radius=options.spectral_radius)
    if options.strength is not None:
        return solver, {
            "choose": relaxation.Fixed(options.strength),
            "parameter": "strength",
            "automatic": [strength.Settled()],
        }
    level, thin = _required(level, "Choosing the strength of tv"), problem.A.thin()
    noise = normal(thin.range, (problem.seed, 3))
    unit = (
        problem.evaluate((thin.T @ noise).norm() / noise.norm()).value
        * (thin.range.size / thin.domain.size / problem.A.range.size) ** 0.5
    )
    automatic = [strength.Settled(level, "discrepancy"), strength.Settled(level, "plateau")]
    return solver, {"choose": strength.SteeredStrength(level, unit), "parameter": "strength", "automatic": automatic}
