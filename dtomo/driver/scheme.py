"""From a problem and its options to what the driver runs: a solver, its relaxation, and its rules for stopping."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dtomo.blocks import Scalar, Vector
from dtomo.blocks.regions import reshape, reshaped_space
from dtomo.driver.control import Control
from dtomo.operators import Operator
from dtomo.rules import Schedule
from dtomo.rules.stopping import NCP, Discrepancy, Diverged, MonotoneError, Rule
from dtomo.solvers.approximations import approximated
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.registry import method_named
from dtomo.solvers.solver import Solver


@dataclass(frozen=True)
class Scheme:
    """The `schedule` gives the solver its parameter at each step, which the history records under `parameter`."""

    solver: Solver[Any]
    rules: Sequence[Rule]
    max_iterations: int
    x0: Vector | None = None
    schedule: Schedule | None = None
    parameter: str = "relaxation"
    watch: Callable[[Vector], dict[str, Scalar]] | None = None  # more numbers to record of each iterate

    def watching(self, more: Callable[[Vector], dict[str, Scalar]]) -> "Scheme":
        """The scheme, which records `more` as well."""
        so_far = self.watch
        if so_far is None:
            return replace(self, watch=more)
        return replace(self, watch=lambda x: so_far(x) | more(x))


def scheme_for(problem: LinearSystem, control: Control) -> tuple[Scheme, Method[Any]]:
    """Set up the method that the options name. The scheme starts from zero."""
    options = problem.options
    if options["approximation"]:
        problem = approximated(problem, options["approximation"])
    return scheme_with(method_named(options["method"]).prepare(problem), problem, control)


def scheme_with(method: Method[Any], problem: LinearSystem, control: Control) -> tuple[Scheme, Method[Any]]:
    """The scheme for a method that has been prepared."""
    options = problem.options
    method, data_norm = problem.evaluate((method, problem.b.norm()))

    rules: list[Rule] = [Diverged(method.growth_limit, data_norm.value)]
    if options["stop"] == "auto":
        automatic = method.automatic_stop(problem, data_norm.value)
        rules += automatic.rules
        for notice in automatic.notices:
            control.notice(notice)
    elif options["stop"] is not None:
        rules.append(_rule_named(options["stop"], problem))
    rules.append(method.convergence(problem))

    max_iterations = options["max_iterations"]
    if max_iterations is None:
        max_iterations = method.max_iterations
    return Scheme(method, rules, max_iterations, schedule=method.schedule(problem), parameter=method.parameter), method


def _rule_named(stop: str, problem: LinearSystem) -> Rule:
    if stop == "ncp":
        return NCP(partial(_as_lines, problem.A))
    level = problem.level.plain(f"stop={stop!r}")
    if stop == "monotone":
        return MonotoneError(level)
    if stop == "weighted-discrepancy":
        return Discrepancy(level, "weighted_residual_norm")
    return Discrepancy(level)


def _as_lines(A: Operator, residual: Vector) -> Vector:
    sinogram = A.as_sinogram(residual)
    if sinogram is not None:
        return sinogram
    # Without views, the whole residual is one line.
    return reshape(residual, reshaped_space(A.range, (1, 1, A.range.size), lane_axis=1))
