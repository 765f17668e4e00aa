"""Hybrid methods: LBAS or LSQR with Tikhonov's penalty on the small projected problem, and α chosen at every step.

The penalty regularises, so the error does not rise again as the iterations go on. Where α is chosen and there are
extra vectors W, it spares them, and the Krylov basis is used only as far as the data call for. Else the iterates would
tend to plain Tikhonov's solution, which owes nothing to W.
"""

from dataclasses import replace
from typing import Self

from dtomo.array_types import PerSystem
from dtomo.errors import one_of
from dtomo.options.solve_options import SolveOptions
from dtomo.rules.automatic import LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL, AutomaticStop
from dtomo.rules.enough_steps import MOST_STEPS_JUDGED, STEPS_AHEAD, FirstAtTheNoise, LastThatGains
from dtomo.rules.hybrid_alpha import DiscrepancyAlpha, GivenAlpha, WeightedGCV
from dtomo.rules.stopping import HasEnough, Plateau
from dtomo.solvers.krylov.lbas import LBAS
from dtomo.solvers.krylov.projected import Regulariser
from dtomo.solvers.method import LinearSystem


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
    def prepare(cls, problem: LinearSystem) -> Self:
        rule = _rule_for_alpha(problem)
        hybrid = replace(super().prepare(problem), choose_alpha=rule)
        rows = problem.A.shape[0]
        if problem.augment and isinstance(rule, DiscrepancyAlpha):
            return replace(hybrid, enough=FirstAtTheNoise(rule.level, problem.level.tau, rows))
        if problem.augment and isinstance(rule, WeightedGCV):
            return replace(hybrid, enough=LastThatGains(rows))
        return hybrid

    def automatic_stop(self, problem: LinearSystem, data_norm: PerSystem) -> AutomaticStop:
        if isinstance(self.choose_alpha, GivenAlpha):  # one fixed problem, which is solved to the end
            return AutomaticStop()
        plateau = Plateau(self.pace, LEAST_GAIN_TOWARDS_A_GIVEN_LEVEL)
        if self.enough is None:
            return AutomaticStop([plateau])
        reason = "discrepancy" if isinstance(self.enough, FirstAtTheNoise) else "plateau"
        return AutomaticStop([HasEnough(reason), replace(plateau, earliest=MOST_STEPS_JUDGED + STEPS_AHEAD)])


class HybridLSQR(HybridLBAS):
    """The same without extra vectors."""

    takes = {"tikhonov", "weights", "mask"}


def _rule_for_alpha(problem: LinearSystem) -> Regulariser:
    rule = problem.options["tikhonov"]
    if rule is None:
        # GCV takes detail that the grid cannot hold for signal. Where that detail is known, the level allows for it.
        noise = problem.level.noise
        has_a_level = noise.unresolved is not None or (noise.is_given and bool(problem.augment))
        rule = "discrepancy" if has_a_level else "gcv"
    if rule == "gcv":
        return WeightedGCV(problem.A.shape[0])
    if rule == "discrepancy":
        return DiscrepancyAlpha(problem.level.with_fine_detail("tikhonov='discrepancy'"))
    return GivenAlpha(float(rule))
