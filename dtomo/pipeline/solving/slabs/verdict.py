"""From what the slabs tell to the whole volume's history, and from that to its one stop."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtomo.blocks import Space, Vector
from dtomo.blocks.executors import Immediate
from dtomo.driver.control import Control
from dtomo.driver.loop import Outcome, drive, replay
from dtomo.driver.scheme import Scheme, scheme_with
from dtomo.pipeline.solving.outcomes import summary_of, warning_about
from dtomo.pipeline.solving.slabs.ledger import Numbers
from dtomo.rules import History, iterations
from dtomo.solvers.krylov.condensed import Bidiagonals
from dtomo.solvers.method import LinearSystem, Method
from dtomo.solvers.registry import method_named
from dtomo.store.records import Summary

ADDED_IN_SQUARES = ("residual_norm", "weighted_residual_norm")


@dataclass(frozen=True)
class VolumeRules:
    """The stopping rules of the whole volume. `problem` has its options and its noise level, and data of its norm."""

    problem: LinearSystem
    method: Method[Any]
    scheme: Scheme
    control: Control

    @classmethod
    def of(cls, of_one_slice: LinearSystem, slabs: list[Numbers], control: Control) -> "VolumeRules":
        method = of_one_slice.evaluate(method_named(of_one_slice.options["method"]).prepare(of_one_slice))
        data_norm = np.linalg.norm([value for slab in slabs for value in slab.get("data_norm", [])])
        problem = replace(of_one_slice, b=Vector(Space.uncut((1,)), [np.array([data_norm], np.float32)]))
        scheme, _ = scheme_with(method, problem, control)
        return cls(problem, method, scheme, control)

    def outcome(self, history: History, *, may_stop_earlier: bool) -> Outcome | None:
        """The outcome, without an x, at the first iterate that meets a rule. None if the history is too short."""
        last = iterations(history)
        so_far, reason = replay(self.scheme, history, self.control, earliest=0 if may_stop_earlier else last)
        if reason is None and may_stop_earlier:
            return None
        # Without a reason, each slab has converged by itself.
        return Outcome(self.problem.b, so_far, [reason or "converged"], [iterations(so_far)])

    def summary(self, outcome: Outcome) -> Summary:
        if warning := warning_about(outcome, self.problem, self.method):
            self.control.warn(warning)
        return summary_of(outcome, self.problem)


def joint_history(slabs: list[Numbers]) -> History:
    """The whole volume's history under a stationary method. A slab that has converged early stands still."""
    longest = max(slabs, key=lambda slab: len(slab["residual_norm"]))
    length = len(longest["residual_norm"])
    history: History = {}
    for name in longest.keys() - {"data_norm"}:
        table = np.array([np.pad(slab[name], (0, length - len(slab[name])), "edge") for slab in slabs])
        if name in ADDED_IN_SQUARES:
            history[name] = np.linalg.norm(table, axis=0).tolist()
        elif name == "progress":
            history[name] = table.max(axis=0).tolist()
        else:
            history[name] = list(longest[name])
    return history


def solve_condensed(problem: LinearSystem, slabs: list[Numbers], steps: int) -> Outcome:
    """The Krylov method's first `steps` on the slabs' bidiagonal forms. Its x holds each slab's coefficients."""
    B = Bidiagonals.of([slab["alphas"] for slab in slabs], [slab["betas"] for slab in slabs])
    executor = Immediate()
    condensed = replace(problem, A=B, b=B.data, evaluate=executor.evaluate)
    method = method_named(problem.options["method"]).prepare(condensed)
    return drive(Scheme(method, rules=[], max_iterations=steps), executor)
