"""Hybrid methods: LBAS or LSQR with Tikhonov's penalty on the small projected problem, and α chosen at every step.

The penalty regularises, so the error does not rise again as the iterations go on.
"""

from dataclasses import replace
from typing import Self

from dtomo.array_types import PerSystem
from dtomo.errors import one_of
from dtomo.options.solve_options import SolveOptions
from dtomo.rules.automatic import LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL, AutomaticStop
from dtomo.rules.hybrid_alpha import DiscrepancyAlpha, GivenAlpha, WeightedGCV
from dtomo.rules.stopping import Plateau
from dtomo.solvers.lbas import LBAS
from dtomo.solvers.method import Problem
from dtomo.solvers.projected import Regulariser


class HybridLBAS(LBAS):
    takes = {"tikhonov", "augment", "weights", "mask"}
    max_iterations = 100
    semi_converges = False

    @classmethod
    def check(cls, options: SolveOptions) -> SolveOptions:
        if isinstance(options["tikhonov"], str):
            one_of("tikhonov", options["tikhonov"], ("discrepancy", "gcv"))
        return options

    @classmethod
    def prepare(cls, problem: Problem) -> Self:
        return replace(super().prepare(problem), choose_alpha=_rule_for_alpha(problem))

    def automatic_stop(self, problem: Problem, data_norm: PerSystem) -> AutomaticStop:
        if isinstance(self.choose_alpha, GivenAlpha):  # one fixed problem, which is solved to the end
            return AutomaticStop()
        return AutomaticStop([Plateau(self.pace, LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL)])


class HybridLSQR(HybridLBAS):
    """The same without extra vectors."""

    takes = {"tikhonov", "weights", "mask"}


def _rule_for_alpha(problem: Problem) -> Regulariser:
    rule = problem.options["tikhonov"]
    if rule is None:
        # GCV takes detail that the grid cannot hold for signal. Where that detail is known, the level allows for it.
        rule = "gcv" if problem.level.noise.unresolved is None else "discrepancy"
    if rule == "gcv":
        return WeightedGCV(problem.A.shape[0])
    if rule == "discrepancy":
        return DiscrepancyAlpha(problem.level.with_fine_detail("tikhonov='discrepancy'"))
    return GivenAlpha(float(rule))
